"""The plan of a run: its partition and strategy, with their costs and advice."""

from dataclasses import dataclass, replace
from math import ceil
from typing import Any, NamedTuple

from slabmpi.discretization.partition import Partition
from slabmpi.errors import InputError
from slabmpi.io.report import count_unknowns, counted, readable_bytes, readable_seconds
from slabmpi.limits import LIMITS
from slabmpi.parallel.resources import memory_per_rank
from slabmpi.parallel.team import Team
from slabmpi.planning.duration import Duration
from slabmpi.planning.memory import bytes_by_cause
from slabmpi.planning.outline import Outline
from slabmpi.planning.sizes import Sizes
from slabmpi.planning.tuning import candidates
from slabmpi.policy import rules
from slabmpi.policy.strategy import Strategy
from slabmpi.problem import Problem


class Costs(NamedTuple):
    """Of the busiest rank, by their cause."""

    bytes: dict[str, float]
    seconds: dict[str, float]
    size: int  # of an interface


@dataclass(frozen=True)
class Plan:
    problem: Problem
    outline: Outline
    strategy: Strategy
    costs: Costs
    ranks: int
    memory: float  # that a rank has

    @property
    def bytes(self) -> int:
        """Of the busiest rank, at its peak."""
        return int(sum(self.costs.bytes.values()))

    @property
    def seconds(self) -> float:
        return sum(self.costs.seconds.values())

    def following(self, revised: Strategy) -> "Plan":
        """Plan anew around a repair, unless that leaves the factors and the blocks as they are."""
        if revised.shares_factors(self.strategy):
            return replace(self, strategy=revised)
        return _best(self.problem, self.outline, [revised], self.ranks, self.memory)

    def agreed(self, team: Team) -> "Plan":
        """Take the first rank's strategy, since another CPU may round its way to another choice.
        Raises InputError if it cannot fit. Collective."""
        strategy, costs, memory = team.broadcast((self.strategy, self.costs, self.memory))
        agreed = replace(self, strategy=strategy, costs=costs, memory=memory)
        agreed._refuse_if_hopeless()
        return agreed

    def _refuse_if_hopeless(self) -> None:
        if self.bytes > LIMITS.hopeless_memory * self.memory:
            raise InputError(
                f"this run needs about {readable_bytes(self.bytes)} a rank, and a rank has "
                f"{readable_bytes(self.memory)}. To make it fit: {'; or '.join(self._savings())}"
            )

    def _savings(self) -> list[str]:
        settings, strategy, costs = self.problem.solver, self.strategy, self.costs.bytes
        partition, found = strategy.partition, []
        if settings.method == "direct":
            found.append(
                f'use solver.method = "gmres", since interfaces of {self.costs.size:,} unknowns '
                "are too large for the direct solver"
            )
        elif settings.operator != "hbs":
            found.append('use solver.operator = "hbs"')
        if strategy.keep and partition.doubles > self.ranks:
            found.append('set solver.factors = "drop"')
        if costs["operator"] + costs["coarse"] > costs["factors"] + costs["workspace"]:
            found.append(f"lower discretization.slabs (now {partition.slabs})")
        elif partition.slabs < partition.cuts[-1]:
            found.append(f"raise discretization.slabs (now {partition.slabs})")
        return [*found, "run more ranks on more nodes, or fewer ranks on each node"]

    def advice(self) -> list[str]:
        partition, found = self.strategy.partition, []
        if self.ranks > partition.doubles:
            found.append(
                f"{self.ranks - partition.doubles} ranks would be idle: there are only "
                f"{partition.doubles} double slabs. Use fewer ranks, each with more threads"
            )
        elif (
            partition.doubles % self.ranks
            and partition.doubles < 8 * self.ranks
            and not partition.aligned_counts()
        ):
            even = ceil(partition.doubles / self.ranks) * self.ranks + (not partition.periodic)
            if even <= partition.cuts[-1]:
                found.append(
                    f"the shares are uneven; {even} slabs would balance {self.ranks} ranks"
                )
        sizes = Sizes(
            self.problem, replace(self.outline, keeps_volume=True), self.strategy, self.ranks
        )
        if (more := sum(bytes_by_cause(sizes).values()) - self.bytes) > 1:
            found.append(
                f"--output keeps every source's volume, in {readable_bytes(more)} more a rank"
            )
        if self.bytes > LIMITS.comfortable_memory * self.memory:
            found.append(
                f"a rank alone on this machine has {readable_bytes(self.memory)}. To need less: "
                + "; or ".join(self._savings())
            )
        return found

    def as_dict(self) -> dict[str, Any]:
        strategy = self.strategy
        partition = strategy.partition
        return {
            "unknowns": count_unknowns(self.problem),
            "interface_unknowns": partition.interfaces * self.costs.size,
            "ranks": self.ranks,
            "slabs": partition.slabs,
            "double_slabs_per_rank": ceil(partition.doubles / self.ranks),
            "factors": "keep" if strategy.keep else "drop",
            "bytes_per_rank": {name: int(size) for name, size in self.costs.bytes.items()}
            | {"peak": self.bytes},
            "seconds": self.costs.seconds | {"total": self.seconds},
            "advice": self.advice(),
        }

    def __str__(self) -> str:
        facts = self.as_dict()
        memory = (
            f"{name} {readable_bytes(size)}" for name, size in self.costs.bytes.items() if size
        )
        times = (
            f"{name} {readable_seconds(time)}" for name, time in self.costs.seconds.items() if time
        )
        share = counted(facts["double_slabs_per_rank"], "double slab")
        rows = [
            (
                "unknowns",
                f"{facts['unknowns']:,}, of which {facts['interface_unknowns']:,} on interfaces",
            ),
            (
                "slabs",
                f"{facts['slabs']}, up to {share} a rank on {counted(self.ranks, 'rank')}",
            ),
            ("factors", facts["factors"]),
            ("memory", f"about {readable_bytes(self.bytes)} a rank: {', '.join(memory)}"),
            (
                "time",
                f"about {readable_seconds(self.seconds)} on one core a rank: {', '.join(times)}",
            ),
            *(("advice", line) for line in facts["advice"]),
        ]
        return "\n".join(
            [
                f"plan for {self.problem.name} (estimates)",
                *(f"  {name:<9} {text}" for name, text in rows),
            ]
        )


def plan(
    problem: Problem,
    ranks: int,
    memory: float | None = None,
    volume: bool = True,
    cuts: tuple[int, ...] = (),
    shift: float = 0.0,
) -> Plan:
    """The fastest run that fits in `memory` bytes a rank; by default, all of this machine's.

    `volume` says whether all solutions are kept at all nodes. A run that resumes brings its
    `cuts` and its `shift`.
    """
    if problem.solver.operator == "matrix-free" and problem.solver.factors == "drop":
        raise InputError(
            'solver.factors = "drop" leaves nothing for solver.operator = "matrix-free" to apply: '
            "keep the factors, or store the blocks"
        )
    slabs, outline = problem.discretization.slabs, replace(Outline.of(problem), keeps_volume=volume)
    whole = Strategy(Partition.whole(problem), shift, single_precision=True)
    if defect := rules.judge_coefficients(outline.survey, whole, problem.time is None):
        whole = rules.revise(whole, defect, outline.survey)  # foreseen, so it costs no attempt
    counts = [slabs] if isinstance(slabs, int) else _slab_counts(whole.partition, outline, ranks)
    partitions = [whole.partition.cut(cuts)] if cuts else map(whole.partition.even, counts)
    strategies = [replace(whole, partition=partition) for partition in partitions]
    return _best(problem, outline, strategies, ranks, memory or memory_per_rank(1))


def _slab_counts(whole: Partition, outline: Outline, ranks: int) -> list[int]:
    """List those that give every rank the same number of double slabs, or that suit the scheme."""
    cells, extra = whole.cuts[-1], not whole.periodic
    shares = {ceil(1.2**power) for power in range(40)} | set(range(1, 9))
    counts = [share * ranks + extra for share in sorted(shares)]
    counts += [n for n in whole.aligned_counts() if n >= ranks + extra and n not in counts]
    most = max(cells // outline.scheme.thinnest_slab, min(cells, ranks + extra))
    return [count for count in counts if LIMITS.fewest_slabs <= count <= most] or [most]


def _best(
    problem: Problem, outline: Outline, strategies: list[Strategy], ranks: int, memory: float
) -> Plan:
    settings = problem.solver
    may_drop = settings.factors != "keep" and settings.operator != "matrix-free"
    plans = []
    for keep in [True] * (settings.factors != "drop") + [False] * may_drop:
        for given in strategies:
            for strategy in candidates(problem, outline, replace(given, keep=keep)):
                sizes = Sizes(problem, outline, strategy, ranks)
                costs = Costs(bytes_by_cause(sizes), Duration(sizes).by_phase(), sizes.size)
                plans.append(Plan(problem, outline, strategy, costs, ranks, memory))
        if fitting := [plan for plan in plans if plan.bytes <= LIMITS.comfortable_memory * memory]:
            fastest = min(plan.seconds for plan in fitting)
            return min(
                (p for p in fitting if p.seconds <= LIMITS.patience * fastest),
                key=lambda p: p.bytes,
            )
    return min(plans, key=lambda plan: plan.bytes)
