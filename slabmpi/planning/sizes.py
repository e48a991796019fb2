"""How much of everything the busiest rank has, in numbers rather than bytes or seconds."""

from dataclasses import replace
from math import ceil, prod
from statistics import fmean

import numpy as np

from slabmpi.interface.slabs import wanted_of_cells
from slabmpi.interface.transfer import worth_compressing
from slabmpi.limits import LIMITS
from slabmpi.linalg.boxes import Cost, Side, elimination_cost
from slabmpi.linalg.compression import likely_entries
from slabmpi.planning.outline import Outline
from slabmpi.planning.tuning import SAMPLED_SLABS, widest_box
from slabmpi.policy.strategy import Strategy
from slabmpi.problem import Problem


class Sizes:
    def __init__(self, problem: Problem, outline: Outline, strategy: Strategy, ranks: int) -> None:
        self.problem, self.outline, self.strategy = problem, outline, strategy
        partition, grid, survey = strategy.partition, outline.grid, outline.survey
        self.all_ranks, self.ranks = ranks, min(ranks, partition.doubles)  # the busy ones
        self.doubles = ceil(partition.doubles / ranks)
        self.singles = min(self.doubles + 1, partition.slabs)
        self.columns = min(problem.count, LIMITS.columns) + survey.singular
        self.double_word = 16 if survey.complex else 8  # bytes of a number
        self.word = self.double_word // (1 + strategy.single_precision)  # the same, in the factors
        wanted = wanted_of_cells(problem, survey, strategy.shift)
        self.cell = outline.scheme.cell_cost(partition.grid(problem, 0), wanted, outline.coupling)

        # With holes, a slab is taken to have the mean width, and the busiest rank's filling.
        spanned, live, covered = self._filling()
        partition = partition.even(partition.slabs) if grid.holes else partition

        # Of a single slab.
        widths = partition.widths[:SAMPLED_SLABS]
        cells = partition.cuts[-1] / partition.slabs
        cells = (max(widths) / self.singles if self.doubles == 1 else cells) * prod(grid.cells[1:])
        self.distinct_cells = 1 if outline.uniform else live * cells  # at most
        self.nodes = spanned * cells * (grid.order - 1) ** grid.dimension

        # Of a double slab.
        self.box, self.size = widest_box(problem, outline, partition)
        self.outputs = 1 + partition.open  # traces on an interface
        self.traces = self.outputs * self.size
        self.unknowns = self.box.count()
        self.rows = spanned * replace(self.box, sides=((Side.OWN,) * 2,) * grid.dimension).count()
        whole = elimination_cost(self.box, outline.symmetric)
        self.elimination = Cost(*(covered * n for n in whole))._replace(workspace=whole.workspace)
        # In the mean, where the widths differ. The entries grow almost with their square.
        self.factor_entries = self.elimination.entries * (fmean(widths) / max(widths)) ** 1.7
        # Entries that a product with a row reads. An open slab's thin ports prune next to nothing.
        self.swept = 1.7 * self.elimination.entries if partition.open else self.elimination.swept
        self.coupled = bool(partition.sides(0))
        self.modes = strategy.low_rank or strategy.coarse.long or strategy.coarse.modes
        wanted_hbs = strategy.operator == "hbs" and not strategy.low_rank
        self.hbs = wanted_hbs and worth_compressing(self.size, strategy.rank)
        self.block_entries = self._block_entries()

    def of(self, strategy: Strategy) -> "Sizes":
        return Sizes(self.problem, self.outline, strategy, self.all_ranks)

    def _filling(self) -> list[float]:
        """The most cells that a rank has, as multiples of an even share of the box: of any kind,
        live, and covered by factors."""
        partition, outline = self.strategy.partition, self.outline
        if not outline.grid.holes:
            return [1.0] * 3
        firsts = np.take(partition.cuts, np.arange(self.ranks) * partition.slabs // self.ranks)
        counts = np.add.reduceat([np.ones(partition.cuts[-1]), *outline.filling], firsts, axis=1)
        return list(counts.max(axis=1) * self.ranks / partition.cuts[-1])

    def _block_entries(self) -> float:
        strategy = self.strategy
        if strategy.operator == "matrix-free" or not self.coupled:
            return 0
        if self.hbs:
            return self.outputs * likely_entries(self.size, strategy.rank)
        return self.traces * (1.5 * strategy.low_rank or self.size)
