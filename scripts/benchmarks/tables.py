"""Results as Markdown."""

import operator
from dataclasses import dataclass, field

from benchmarks.bench import Result
from benchmarks.launch import GIB

RELATIONS = {"≥": operator.ge, ">": operator.gt, "≤": operator.le, "<": operator.lt}
UNITS = {"s": 1, "ms": 1e-3, "GiB": GIB, "GB": 1e9, "GFlop/s": 1e9, "×": 1}

Target = tuple[str, float]  # a relation and a bound


@dataclass
class Table:
    title: str
    columns: list[str]
    rows: list[list[str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def add(self, *cells: object) -> None:
        self.rows.append([str(cell) for cell in cells])

    def __str__(self) -> str:
        lines = [self.columns, ["---"] * len(self.columns), *self.rows]
        table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
        notes = "\n".join(f"- {note}" for note in self.notes)
        return "\n\n".join(filter(None, [f"### {self.title}", table, notes])) + "\n"


class Comparison(Table):
    """slabmpi against something else, a measure to a row."""

    def __init__(self, title: str) -> None:
        super().__init__(title, ["Measure", "slabmpi", "Other", "Ratio", "Target", "Verdict"])

    def faster(self, label: str, ours: Result, other: Result, target: Target | None) -> None:
        self._against(f"{label}: time", ours, other, "seconds", "s", target)

    def leaner(self, label: str, ours: Result, other: Result, target: Target | None) -> None:
        self._against(f"{label}: memory", ours, other, "bytes", "GiB", target)

    def ratio(
        self, label: str, ours: float, other: float, unit: str, ratio: float, target: Target | None
    ) -> None:
        judged = (
            (_wording(target), verdict(RELATIONS[target[0]](ratio, target[1])))
            if target
            else ("", "")
        )
        self.add(label, figure(ours, unit), figure(other, unit), f"{ratio:.3g}", *judged)

    def profile(self, label: str, result: Result) -> None:
        """A note on where a run's time went."""
        if "failure" in result:
            return
        phases = [f"{name} {time:.2f}" for name, time in result["phases"].items() if time]
        note = f"{label}, seconds: {', '.join(phases)}"
        if report := result.get("report"):
            chosen = report["resolved"]
            note += (
                f" ({report['slabs']} slabs, {chosen['operator']} blocks, rank {chosen['rank']:g}, "
                f"{chosen['precision']} precision, {report['iterations']:g} iterations)"
            )
        self.notes.append(note)

    def _against(
        self, label: str, ours: Result, other: Result, key: str, unit: str, target: Target | None
    ) -> None:
        if "failure" in other:
            wording = _wording(target) if target else ""
            self.add(label, figure(ours[key], unit), other["failure"], "", wording, "peer failed")
        else:
            # A time's ratio is a speed-up, a memory's a share.
            ratio = other[key] / ours[key] if unit == "s" else ours[key] / other[key]
            self.ratio(label, ours[key], other[key], unit, ratio, target)


def figure(value: float, unit: str) -> str:
    scaled = value / UNITS[unit]
    return f"{scaled:.3g} {unit}" if scaled < 999 else f"{scaled:.0f} {unit}"


def verdict(met: bool) -> str:
    return "met" if met else "missed"


def _wording(target: Target) -> str:
    return f"{target[0]} {target[1]:g}"
