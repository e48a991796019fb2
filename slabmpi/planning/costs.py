"""A model of the memory and the time of a run, for the busiest rank."""

from math import ceil, log2, prod

from slabmpi.interface.transfer import worth_compressing
from slabmpi.linalg import hbs
from slabmpi.linalg.boxes import elimination_cost
from slabmpi.planning.outline import Outline
from slabmpi.planning.strategy import Strategy
from slabmpi.problem import Problem

BASE_BYTES = 105 << 20  # Python with NumPy, SciPy, MPI and PETSc
COLUMNS_AT_ONCE = 32  # right-hand sides that are solved as one block

# Of one core, in double precision; measured on the machine of docs/performance.md.
FLOPS = 40e9
BYTES_PER_SECOND = 9e9


class Costs:
    """`bytes` and `seconds` by their cause."""

    def __init__(self, problem: Problem, outline: Outline, strategy: Strategy, ranks: int) -> None:
        self._problem, self._outline, self._strategy = problem, outline, strategy
        self._doubles = ceil(strategy.partition.doubles / ranks)
        self._ranks = min(ranks, strategy.partition.doubles)
        self._double_bytes = 16 if outline.complex else 8
        self._word = self._double_bytes // (1 + strategy.single_precision)
        self._flops = FLOPS * (1 + strategy.single_precision) / (4 if outline.complex else 1)
        self._elimination = elimination_cost(strategy.box, outline.symmetric)
        self._coupled = bool(strategy.partition.sides(0))
        self._compressed = strategy.operator == "hbs" and worth_compressing(
            strategy.size, strategy.rank
        )
        cells = strategy.partition.cuts[-1] / strategy.partition.slabs
        self._cells = cells * prod(outline.grid.cells[1:])  # of a single slab
        self._singles = min(self._doubles + 1, strategy.partition.slabs)
        self._unknowns = strategy.box.count()
        self.bytes = self._memory()
        self.seconds = self._time()

    @property
    def _block_entries(self) -> float:
        strategy = self._strategy
        if strategy.operator == "matrix-free" or not self._coupled:
            return 0
        return (
            hbs.entries_for(strategy.size, strategy.rank) if self._compressed else strategy.size**2
        )

    @property
    def _cell_sizes(self) -> tuple[int, int]:
        """Inner nodes and face nodes of a cell that is condensed."""
        grid, stencil = self._outline.grid, self._outline.stencil
        inner = (grid.order - 2) ** grid.dimension
        return inner, stencil.staggered * 2 * grid.dimension * stencil.block

    def _memory(self) -> dict[str, float]:
        problem, strategy, stencil = self._problem, self._strategy, self._outline.stencil
        grid, size, doubles = self._outline.grid, strategy.size, self._doubles
        alive = doubles if strategy.keep else 1
        inner, faces = self._cell_sizes
        sources = problem.time is not None or any(f.constant != 0 for f in problem.equation.source)
        cells = self._cells * min(alive + 1, self._singles) * inner * (faces + sources * inner)
        if self._outline.uniform:
            cells /= self._cells
        matrix = self._unknowns * stencil.slots * stencil.block * self._double_bytes
        nodes = self._singles * self._cells * (grid.order - 1) ** grid.dimension
        columns = min(problem.count, COLUMNS_AT_ONCE)
        direct = problem.solver.method == "direct"
        samples = (12 * hbs.samples_for(strategy.rank) if self._compressed else 2 * size) * size
        iterations = (
            15
            if strategy.selection.modes
            else min(problem.solver.max_iterations, 12 * strategy.partition.slabs)
        )
        return {
            "base": BASE_BYTES,
            "factors": alive * (self._elimination.entries * self._word + matrix)
            + cells * self._double_bytes,
            "operator": 2 * doubles * self._block_entries * self._word,
            "coarse": self._coupled
            * doubles
            * (
                5 * strategy.selection.modes**2 * self._double_bytes
                + (not direct) * 3 * size * strategy.selection.modes * self._word
            ),
            "vectors": nodes
            * (8 * (grid.dimension + 4) + self._double_bytes * (7 * columns + 2 * problem.count))
            + 2 * iterations * doubles * size * columns * self._double_bytes,
            "workspace": max(
                self._elimination.workspace * self._word + 2 * matrix,
                bool(self._block_entries) * samples * self._word,
                self._coupled * 10 * size * strategy.selection.modes * self._word,
            ),
        }

    def _time(self) -> dict[str, float]:
        problem, strategy, elimination = self._problem, self._strategy, self._elimination
        size, rank, modes, doubles = (
            strategy.size,
            strategy.rank,
            strategy.selection.modes,
            self._doubles,
        )
        inner, faces = self._cell_sizes
        double_flops = self._flops / (1 + strategy.single_precision)
        entries = elimination.entries * (1.5 if self._outline.symmetric else 1)  # read by a solve
        nodes = self._cells * (self._outline.grid.order - 1) ** self._outline.grid.dimension
        condense = (2 / 3 * inner**3 + 2 * inner**2 * faces + 2 * inner * faces**2) / (
            0.4 * double_flops
        )
        factor = (
            elimination.flops / (0.7 * self._flops)
            + 3 * elimination.moved * self._word / BYTES_PER_SECOND
        )
        per_column = 2 * entries / self._flops + 12 * self._unknowns * self._word / BYTES_PER_SECOND
        local_solve = entries * self._word / BYTES_PER_SECOND + 1e-3
        product = 2 * self._block_entries * self._word / BYTES_PER_SECOND + 2e-4
        stored_column = 5 * self._block_entries / self._flops or per_column
        samples = (
            3 * hbs.samples_for(rank) if self._compressed else size * bool(self._block_entries)
        )
        nodes_of_tree = 2 ** (hbs.depth_for(size, rank) + 1) if self._compressed else 0
        compress = 2 * nodes_of_tree * (1e-4 + 700 * rank**3 / self._flops)
        coarse = modes * (4 * stored_column + per_column) + (45 * size * modes**2) / self._flops
        if problem.solver.method == "direct":
            coarse = 0
        elimination_of_coarse = 16 * modes**3 / double_flops * (doubles + log2(self._ranks))
        iterations = 8 if modes else 5 * strategy.partition.slabs
        exact = strategy.keep and (strategy.block_error > 1e-6 and modes or not self._block_entries)
        solves = (
            1 if problem.time is None else problem.time.end / problem.time.step
        ) * problem.count
        one = local_solve + per_column * min(problem.count, COLUMNS_AT_ONCE)
        passes = 1 if strategy.keep else 2
        return {
            "discretize": passes
            * self._singles
            * (nodes * 4e-7 + self._cells * condense * (not self._outline.uniform)),
            "factor": passes * doubles * (factor + 3 * local_solve) + 0.05,
            "sample": self._coupled * doubles * samples * per_column,
            "compress": self._coupled * doubles * compress,
            "coarse": self._coupled * (doubles * coarse + elimination_of_coarse),
            "solve": doubles
            * solves
            / min(problem.count, COLUMNS_AT_ONCE)
            * (5 * one + self._coupled * iterations * (2 * product + (one if exact else 0))),
        }
