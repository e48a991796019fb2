"""The plan of a run: its partition and strategy, with their costs and advice."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from math import ceil, inf, log
from typing import Any

from slabmpi.discretization.partition import Partition
from slabmpi.errors import InputError
from slabmpi.io.report import (
    count_unknowns,
    counted,
    describe_closure,
    describe_grid,
    readable_bytes,
    readable_seconds,
)
from slabmpi.limits import LIMITS
from slabmpi.parallel.resources import memory_per_rank
from slabmpi.parallel.team import Team
from slabmpi.planning.duration import Duration
from slabmpi.planning.memory import bytes_by_cause, volume_bytes
from slabmpi.planning.outline import Outline
from slabmpi.planning.sizes import Sizes
from slabmpi.planning.tuning import candidates, closures
from slabmpi.policy import rules
from slabmpi.policy.strategy import Begun, Strategy
from slabmpi.problem import Problem

HOPELESS = 3  # times the best time so far; if that is still rising, more slabs will not help
SAME_PLAN = 0.2  # a relative change of the time or the memory that the cost model cannot tell


class Plan:
    """`memory` is what a rank has. The costs are those of the busiest rank, by their cause."""

    def __init__(self, sizes: Sizes, memory: float) -> None:
        self.sizes, self.strategy, self.memory = sizes, sizes.strategy, memory
        self.bytes_by_cause, self.phases = bytes_by_cause(sizes), Duration(sizes).by_phase()
        self.bytes, self.seconds = int(sum(self.bytes_by_cause.values())), sum(self.phases.values())

    @property
    def fits(self) -> bool:
        return self.bytes <= LIMITS.comfortable_memory * self.memory

    def following(self, revised: Strategy) -> "Plan":
        """Plan anew around a repair, unless that leaves the factors and the blocks as they are."""
        sizes = self.sizes
        if revised.shares_factors(self.strategy):
            return Plan(sizes.of(revised), self.memory)
        return _best(sizes.problem, sizes.outline, [revised], sizes.all_ranks, self.memory)

    def agreed(self, team: Team) -> "Plan":
        """Take the first rank's strategy, since another CPU may round its way to another choice.
        Collective."""
        return Plan(self.sizes.of(team.broadcast(self.strategy)), -team.max(-self.memory))

    def refuse_if_hopeless(self) -> None:
        if self.bytes > LIMITS.hopeless_memory * self.memory:
            raise InputError(
                f"this run needs about {readable_bytes(self.bytes)} a rank, and a rank has "
                f"{readable_bytes(self.memory)}. To make it fit: {self._savings()}"
            )

    def _savings(self) -> str:
        settings, strategy, costs = self.sizes.problem.solver, self.strategy, self.bytes_by_cause
        partition, found = strategy.partition, []
        if settings.method == "direct":
            found.append(
                f'use solver.method = "gmres", since interfaces of {self.sizes.size:,} unknowns '
                "are too large for the direct solver"
            )
        elif settings.operator != "hbs":
            found.append('use solver.operator = "hbs"')
        if strategy.keep and self.sizes.doubles > 1 and not partition.open:
            found.append('set solver.factors = "drop"')
        if costs["operator"] + costs["coarse"] > costs["factors"] + costs["workspace"]:
            found.append(f"lower discretization.slabs (now {partition.slabs})")
        elif partition.slabs < partition.cuts[-1]:
            found.append(f"raise discretization.slabs (now {partition.slabs})")
        return "; or ".join([*found, "run more ranks on more nodes, or fewer ranks on each node"])

    def _advice(self) -> Iterator[str]:
        partition, ranks = self.strategy.partition, self.sizes.all_ranks
        even = self.sizes.doubles * ranks + (not partition.periodic)
        uneven = partition.doubles % ranks and partition.doubles < 8 * ranks
        if self.sizes.problem.discretization.free:
            yield (
                f"{describe_grid(self.sizes.problem.resolved())} are the first try for the "
                "accuracy; verifying it takes 2 to 5 times as much again, and refining more"
            )
        if ranks > partition.doubles:
            yield (
                f"{ranks - partition.doubles} ranks would be idle: there are only "
                f"{partition.doubles} double slabs. Use fewer ranks, each with more threads"
            )
        elif uneven and even <= partition.cuts[-1] and not partition.aligned_counts():
            yield f"the shares are uneven; {even} slabs would balance {ranks} ranks"
        if not self.sizes.outline.keeps_volume and (more := volume_bytes(self.sizes)) > 1:
            yield f"--output keeps every source's volume, in {readable_bytes(more)} more a rank"
        if not self.fits:
            memory = readable_bytes(self.memory)
            yield f"a rank alone on this machine has {memory}. To need less: {self._savings()}"

    def as_dict(self) -> dict[str, Any]:
        sizes, partition = self.sizes, self.strategy.partition
        needs = {name: int(size) for name, size in self.bytes_by_cause.items()}
        return {
            "unknowns": count_unknowns(sizes.problem),
            "interface_unknowns": partition.interfaces * sizes.traces,
            "ranks": sizes.all_ranks,
            "slabs": partition.slabs,
            "double_slabs_per_rank": sizes.doubles,
            **{key: self.strategy.summary()[key] for key in ("factors", "closure", "sweep")},
            "bytes_per_rank": needs | {"peak": self.bytes},
            "seconds": self.phases | {"total": self.seconds},
            "advice": list(self._advice()),
        }

    def __str__(self) -> str:
        facts, share = self.as_dict(), counted(self.sizes.doubles, "double slab")
        ranks, total = counted(facts["ranks"], "rank"), readable_seconds(self.seconds)
        needs = (f"{name} {readable_bytes(n)}" for name, n in self.bytes_by_cause.items() if n)
        times = (f"{name} {readable_seconds(time)}" for name, time in self.phases.items() if time)
        lines = [
            f"plan for {self.sizes.problem.name} (estimates)",
            "unknowns  {unknowns:,}, of which {interface_unknowns:,} on interfaces".format(**facts),
            f"slabs     {facts['slabs']}, up to {share} a rank on {ranks}",
            f"closure   {describe_closure(facts['closure'], facts['sweep'])}",
            f"factors   {facts['factors']}",
            f"memory    about {readable_bytes(self.bytes)} a rank: {', '.join(needs)}",
            f"time      about {total} on one core a rank: {', '.join(times)}",
        ]
        return "\n  ".join([*lines, *(f"advice    {line}" for line in facts["advice"])])


def plan(
    problem: Problem,
    ranks: int,
    memory: float | None = None,
    volume: bool = True,
    begun: Begun | None = None,
    checkpointed: bool = False,
) -> Plan:
    """The fastest run that fits in `memory` bytes a rank; by default, all of this machine's.

    `volume` says whether all solutions are kept at all nodes. A run that is `checkpointed` saves
    its work slab by slab and may resume on more ranks, so it takes no halves.
    """
    if problem.solver.operator == "matrix-free" and problem.solver.factors == "drop":
        raise InputError(
            'solver.factors = "drop" leaves nothing for solver.operator = "matrix-free" to apply: '
            "keep the factors, or store the blocks"
        )
    slabs, outline = problem.discretization.slabs, replace(Outline.of(problem), keeps_volume=volume)
    whole = Strategy(Partition.whole(problem), begun.shift if begun else 0.0)
    whole = replace(whole, single_precision=True)  # until `candidates` rules it out
    if defect := rules.judge_coefficients(outline.survey, whole, problem.time is None):
        whole = rules.revise(whole, defect, outline.survey)  # foreseen, so it costs no attempt
    memory, kinds = memory or memory_per_rank(1), closures(problem, outline, begun)

    def best(partitions: Iterable[Partition]) -> Plan:
        strategies = [replace(whole, partition=partition) for partition in partitions]
        return _best(problem, outline, strategies, ranks, memory)

    uncut = {outgoing: replace(whole.partition, outgoing=outgoing) for outgoing in kinds}
    if begun:
        return best(one.cut(begun.cuts) for one in uncut.values())
    # A new model on the same grid takes the old one's slabs, and with them its symbolic work.
    key = problem.discretization, problem.solver, problem.count, ranks, volume, checkpointed, *kinds
    if earlier := problem.plans.get(key):
        old, seconds, had = earlier
        again = best([uncut[old.outgoing].cut(old.cuts)])
        change = max(abs(log(again.seconds / seconds)), abs(log(memory / had)))
        if change < SAME_PLAN and again.fits:
            return again
    found = best(
        one.balanced(count, outline.work)
        for one in uncut.values()
        for count in ([slabs] if isinstance(slabs, int) else _slab_counts(one, outline, ranks))
    )
    if not checkpointed and (halves := _halves(problem, outline, whole.partition, ranks)):
        # Across a thinner overlap than gives a low rank, HBS blocks mostly end up dense.
        thick = best([one for one in halves if best([one]).strategy.low_rank] or halves)
        quicker = thick.seconds + LIMITS.noticeable_seconds < LIMITS.thin_overhead * found.seconds
        if quicker and thick.fits:
            found = thick
    problem.plans[key] = found.strategy.partition, found.seconds, memory
    return found


def _slab_counts(whole: Partition, outline: Outline, ranks: int) -> list[int]:
    """List those that give every rank the same number of double slabs, or that suit the scheme."""
    cells, extra = whole.cuts[-1], not whole.periodic
    shares = {ceil(1.2**power) for power in range(40)} | set(range(1, 9))
    counts = [share * ranks + extra for share in sorted(shares)]
    counts += [n for n in whole.aligned_counts() if n >= ranks + extra and n not in counts]
    thinnest = min(
        outline.scheme.thinnest_slab, LIMITS.thinnest_open_slab if whole.outgoing else cells
    )
    most = max(cells // thinnest, min(cells, ranks + extra))
    if whole.outgoing:  # the thinnest have the smallest factors
        counts.append(most - (most - extra) % ranks)
    return [count for count in counts if LIMITS.fewest_slabs <= count <= most] or [most]


def _halves(problem: Problem, outline: Outline, whole: Partition, ranks: int) -> list[Partition]:
    """List those with one double slab for each of one or two ranks, so that the overlap repeats
    next to no work. In 3D their factors would be too large."""
    settings = problem.solver
    free = settings == replace(type(settings)(), tolerance=settings.tolerance)
    free &= problem.discretization.slabs == "auto" and not whole.periodic
    if not (free and ranks <= 2 and problem.dimension == 2 and not outline.grid.holes):
        return []
    powers = [2**power for power in range((whole.cuts[-1] // 4).bit_length())]
    if ranks == 1:
        return [whole.halved(0, patch) for patch in powers if patch <= whole.patch]
    return [whole.halved(overlap, min(overlap, whole.patch)) for overlap in powers]


def _best(
    problem: Problem, outline: Outline, strategies: list[Strategy], ranks: int, memory: float
) -> Plan:
    settings = problem.solver
    may_drop = settings.factors != "keep" and settings.operator != "matrix-free"
    plans = []
    for keep in [True] * (settings.factors != "drop") + [False] * may_drop:
        fastest, series = inf, defaultdict[tuple[bool, int], list[float]](list)
        for given in strategies:  # by rising numbers of slabs
            alike = series[given.partition.open, given.partition.patch]
            if len(alike) > 1 and alike[-1] > max(alike[-2], HOPELESS * fastest):
                continue
            tried = candidates(problem, outline, replace(given, keep=keep), ranks)
            plans += (own := [Plan(Sizes(problem, outline, one, ranks), memory) for one in tried])
            alike.append(min(plan.seconds for plan in own))
            fastest = min([fastest, *(plan.seconds for plan in own if plan.fits)])
        if fitting := [plan for plan in plans if plan.fits]:
            slowest = LIMITS.patience * min(plan.seconds for plan in fitting)
            plans = [plan for plan in fitting if plan.seconds <= slowest]
            break
    return _with_threads(min(plans, key=lambda plan: plan.bytes))


def _with_threads(plan: Plan) -> Plan:
    """Each slab that is worked on takes a workspace."""
    sizes, spare = plan.sizes, max(LIMITS.comfortable_memory * plan.memory - plan.bytes, 0)
    count = 1
    if plan.strategy.keep and sizes.elimination.entries >= LIMITS.threads_from_entries:
        count = int(min(1 + spare / plan.bytes_by_cause["workspace"], sizes.doubles))
    if count == plan.strategy.at_once:
        return plan
    return Plan(sizes.of(replace(plan.strategy, at_once=count)), plan.memory)
