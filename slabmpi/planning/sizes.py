"""How much of everything the busiest rank has, in numbers rather than bytes or seconds."""

from math import ceil, log2, prod

from slabmpi.interface.transfer import worth_compressing
from slabmpi.linalg.boxes import elimination_cost
from slabmpi.linalg.compression import likely_entries
from slabmpi.planning.outline import Outline
from slabmpi.planning.strategy import Strategy
from slabmpi.problem import Problem

COLUMNS_AT_ONCE = 32  # right-hand sides that are solved as one block


class Sizes:
    def __init__(self, problem: Problem, outline: Outline, strategy: Strategy, ranks: int) -> None:
        self.problem, self.outline, self.strategy = problem, outline, strategy
        partition, grid, stencil = strategy.partition, outline.grid, outline.stencil
        self.ranks = min(ranks, partition.doubles)
        self.doubles = ceil(partition.doubles / ranks)
        self.singles = min(self.doubles + 1, partition.slabs)
        self.columns = min(problem.count, COLUMNS_AT_ONCE)
        self.double_word = 16 if outline.complex else 8  # bytes of a number
        self.word = self.double_word // (1 + strategy.single_precision)  # the same, in the factors

        # Of a cell that is condensed, with its share of the merges in a 2D patch.
        self.inner = (grid.order - 2) ** grid.dimension
        self.faces = stencil.staggered * 2 * grid.dimension * stencil.block
        self.merge_flops = 140 * (partition.patch - 1) * stencil.block**3
        self.merge_entries = 7 * log2(partition.patch) * stencil.block**2

        # Of a single slab.
        self.cells = partition.cuts[-1] / partition.slabs * prod(grid.cells[1:])
        self.nodes = self.cells * (grid.order - 1) ** grid.dimension

        # Of a double slab.
        self.unknowns = strategy.box.count()
        self.elimination = elimination_cost(strategy.box, outline.symmetric)
        self.coupled = bool(partition.sides(0))
        self.modes = strategy.low_rank or strategy.selection.modes
        self.hbs = (
            strategy.operator == "hbs"
            and not strategy.low_rank
            and worth_compressing(strategy.size, strategy.rank)
        )
        self.block_entries = self._block_entries()

    def _block_entries(self) -> float:
        strategy = self.strategy
        if strategy.operator == "matrix-free" or not self.coupled:
            return 0
        if self.hbs:
            return likely_entries(strategy.size, strategy.rank)
        return strategy.size * (1.5 * strategy.low_rank or strategy.size)
