"""A model of the memory and the time of a run, for the busiest rank."""

from math import ceil, inf, log2, prod

from slabmpi.interface.transfer import worth_compressing
from slabmpi.linalg import compression, hbs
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
        self._low_rank = strategy.low_rank
        self._modes = strategy.low_rank or strategy.selection.modes
        cells = strategy.partition.cuts[-1] / strategy.partition.slabs
        self._cells = cells * prod(outline.grid.cells[1:])  # of a single slab
        self._nodes = self._cells * (outline.grid.order - 1) ** outline.grid.dimension
        self._singles = min(self._doubles + 1, strategy.partition.slabs)
        self._unknowns = strategy.box.count()
        self._single_unknowns = (self._unknowns + strategy.size) / 2
        self.bytes = self._memory()
        self.seconds = self._time()

    @property
    def _block_entries(self) -> float:
        strategy = self._strategy
        if strategy.operator == "matrix-free" or not self._coupled:
            return 0
        if self._low_rank:
            return 1.5 * strategy.size * self._low_rank
        return (
            compression.likely_entries(strategy.size, strategy.rank)
            if self._compressed
            else strategy.size**2
        )

    @property
    def _cell_sizes(self) -> tuple[int, int]:
        """Inner nodes and face nodes of a cell that is condensed."""
        grid, stencil = self._outline.grid, self._outline.stencil
        inner = (grid.order - 2) ** grid.dimension
        return inner, stencil.staggered * 2 * grid.dimension * stencil.block

    @property
    def _merges(self) -> tuple[float, float]:
        """For each cell of a 2D patch: the flops of its merges, and the entries that they keep."""
        block, patch = self._outline.stencil.block, self._strategy.partition.patch
        return 140 * (patch - 1) * block**3, 7 * log2(patch) * block**2

    def _memory(self) -> dict[str, float]:
        problem, strategy, stencil = self._problem, self._strategy, self._strategy.box.stencil
        grid, size, doubles = self._outline.grid, strategy.size, self._doubles
        alive = doubles if strategy.keep else 1
        inner, faces = self._cell_sizes
        sources = problem.time is not None or any(f.constant != 0 for f in problem.equation.source)
        singles = min(alive + 1, self._singles)
        each = inner * (faces + sources * inner) + (1 + 1.2 * sources) * self._merges[1]
        cells = self._cells * singles * each
        if self._outline.uniform:
            cells /= self._cells
        matrix = self._unknowns * stencil.slots * stencil.block * self._double_bytes
        nodes = self._singles * self._nodes
        columns = min(problem.count, COLUMNS_AT_ONCE)
        direct = problem.solver.method == "direct"
        samples = (
            12 * compression.samples_for(strategy.rank) if self._compressed else 2 * size
        ) * size
        if self._low_rank:
            samples = 20 * self._low_rank * size
        iterations = (
            15
            if strategy.selection.modes
            else min(problem.solver.max_iterations, 12 * strategy.partition.slabs)
        )
        return {
            "base": BASE_BYTES,
            "factors": alive * self._elimination.entries * self._word
            + (alive + 1)
            * stencil.slots
            * stencil.block
            * self._single_unknowns
            * self._double_bytes
            + cells * self._double_bytes,
            "operator": 2 * doubles * self._block_entries * self._word,
            "coarse": self._coupled
            * doubles
            * (
                5 * self._modes**2 * self._double_bytes
                + (not (direct or self._low_rank))
                * 3
                * size
                * strategy.selection.modes
                * self._word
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
        """The constants are fitted to the benchmark's problems."""
        problem, strategy, elimination = self._problem, self._strategy, self._elimination
        size, rank, modes = strategy.size, strategy.rank, self._modes
        doubles, partition, flops = self._doubles, strategy.partition, self._flops
        double_flops = flops / (1 + strategy.single_precision)
        per_entry = self._word / BYTES_PER_SECOND

        inner, faces = self._cell_sizes
        condense = (2 / 3 * inner**3 + 2 * inner * faces * (inner + faces)) / (0.35 * double_flops)
        condense += (
            self._merges[0] / (0.7 * double_flops) + 4 * self._merges[1] * 8 / BYTES_PER_SECOND
        )
        single = self._nodes * 3e-7 + (not self._outline.uniform) * self._cells * condense + 3e-3
        factor = elimination.flops / (0.7 * flops) + 4 * per_entry * (
            elimination.moved + elimination.entries
        )
        whole_solve = 1.5 * elimination.entries * per_entry + 2e-3
        shapes = 1 if partition.cuts[-1] % partition.slabs == 0 else min(3, doubles)

        # Products with a block row: for one vector, and for each further one in a block.
        exact, exact_column = elimination.swept * per_entry + 2e-3, 2.8 * elimination.swept / flops
        exact_column += (
            8 * per_entry * self._unknowns * elimination.swept / max(elimination.entries, 1)
        )
        stored, stored_column = exact, exact_column
        if self._block_entries:
            stored, stored_column = (
                2 * self._block_entries * per_entry + 3e-4,
                8 * self._block_entries / flops,
            )
        rough = strategy.keep and strategy.block_error == inf and problem.solver.refine
        product, column = (exact, exact_column) if rough else (stored, stored_column)

        samples = (
            3 * compression.samples_for(rank)
            if self._compressed
            else size * bool(self._block_entries)
        )
        tree = self._compressed * 2 ** (hbs.depth_for(size, rank) + 1)
        coarse = 16 * modes**3 / double_flops * (1 + log2(self._ranks) / doubles)
        compress = 2 * tree * (5e-5 + 650 * rank**3 / flops)
        if self._low_rank:
            samples, compress = 2 * modes, 8 * size * modes**2 / flops
            coarse += 4 * size * modes**2 / flops
        elif not strategy.selection.is_whole(size):
            coarse += strategy.selection.trial.value * modes * (column + 20 * size * modes / flops)
        columns = min(problem.count, COLUMNS_AT_ONCE)
        blocks = problem.time.steps if problem.time else problem.count / columns
        iterations = (1 + self._outline.waves * (1 + partition.slabs / 10)) * (
            (8 if rough else 3) if modes else 5 * partition.slabs
        )
        if self._low_rank:  # the coarse space inverts the stored system
            iterations = 2
        iteration = (
            product + stored + columns * (column + stored_column) + 5 * size * modes * per_entry
        )
        sweeps = (5 if strategy.single_precision else 2) * (
            whole_solve + columns * 2 * exact_column
        )
        passes = 1 if strategy.keep else 1 + blocks
        return {
            "discretize": passes * self._singles * single,
            "factor": passes * doubles * (factor + 3 * whole_solve)
            + shapes * (0.02 + 1e-6 * self._unknowns),
            "sample": self._coupled * doubles * samples * exact_column,
            "compress": self._coupled * doubles * compress,
            "coarse": self._coupled * doubles * coarse,
            "solve": doubles * blocks * (sweeps + self._coupled * iterations * iteration),
        }
