"""A model of the busiest rank's peak memory."""

from slabmpi.linalg.compression import samples_for
from slabmpi.linalg.element_stacks import is_halved
from slabmpi.planning.sizes import Sizes
from slabmpi.policy.strategy import Trial

BASE_BYTES = 105 << 20  # Python with NumPy, SciPy, MPI and PETSc
COPIES, NODAL_COPIES = 9.0, 3.5  # of a solution during a solve, and those of them on the nodes
BAND_PER_MODE = 12  # waves of a trace that Z*K keeps, as a rule, if Z has plain waves
INTEGRATION_BYTES = 64 << 20  # for the lines through the cells that a surface cuts


def bytes_by_cause(sizes: Sizes) -> dict[str, float]:
    return {
        "base": BASE_BYTES,
        "factors": _factors(sizes),
        "operator": 2 * sizes.doubles * (sizes.block_entries + _coupling(sizes)) * sizes.word,
        "coarse": sizes.coupled * sizes.doubles * _coarse(sizes),
        "vectors": _vectors(sizes),
        "workspace": _workspace(sizes),
    }


def _matrix(sizes: Sizes) -> float:
    """Of a single slab, with its condensed cells."""
    stencil, outline = sizes.box.stencil, sizes.outline
    if not stencil.staggered:
        return sizes.rows / 2 * stencil.slots * sizes.double_word
    patch = sizes.strategy.partition.patch**stencil.dimension
    faces = 2 * stencil.dimension
    blocks = faces * (faces + 1) / 2 if is_halved(outline.symmetric, stencil.block) else faces**2
    entries = sizes.cell.kept + blocks * stencil.block**2 / patch
    return entries * sizes.distinct_cells * (16 if outline.complex_cells else 8)


def _factors(sizes: Sizes) -> float:
    """With the matrices, and the rows that give an open slab's outgoing traces."""
    strategy, stencil = sizes.strategy, sizes.box.stencil
    doubles = sizes.doubles if strategy.keep else 1
    blocks = 0.7 * stencil.slots if stencil.block > 1 else stencil.slots + 5  # a cell's are real
    outgoing = strategy.partition.open * blocks * stencil.block * sizes.size
    singles = min(doubles + 1, sizes.singles)
    return doubles * (sizes.factor_entries + outgoing) * sizes.word + singles * _matrix(sizes)


def _coupling(sizes: Sizes) -> float:
    """The entries from one face into a double slab, which products by local solves keep."""
    strategy, stencil = sizes.strategy, sizes.box.stencil
    kept = stencil.staggered and sizes.coupled and strategy.keep and not strategy.partition.open
    return kept * (2 * stencil.dimension - 1) * stencil.block * sizes.size


def _coarse(sizes: Sizes) -> float:
    """Of one interface."""
    own_modes = sizes.problem.solver.method != "direct" and not sizes.strategy.low_rank
    lengths = 3.0 * sizes.size  # for each mode, of Z and of the two blocks of Z*K
    if sizes.strategy.coarse.trial is Trial.PLAIN and not sizes.strategy.coarse.long:
        lengths = sizes.size / sizes.doubles + 2 * min(BAND_PER_MODE * sizes.modes, sizes.size)
    modes = own_modes * lengths * sizes.modes * sizes.word
    return modes + 5 * sizes.modes**2 * sizes.double_word


def _vectors(sizes: Sizes) -> float:
    copies = COPIES  # of each further column; those on the sites are short for a spectral scheme
    if sizes.box.stencil.staggered:
        on_nodes = NODAL_COPIES * (1 + sizes.outline.keeps_volume)
        copies = min(on_nodes + (COPIES - NODAL_COPIES) * sizes.rows / 2 / sizes.nodes, COPIES)
    words = COPIES + copies * (sizes.columns - 1)
    node = 8 * (sizes.problem.dimension + 4) + sizes.double_word * words
    kept = sizes.outline.keeps_volume * volume_bytes(sizes)
    return sizes.singles * sizes.nodes * node + _krylov(sizes) + kept


def _krylov(sizes: Sizes) -> float:
    """Flexible GMRES keeps two vectors an iteration, and PETSc allocates them ten at a time."""
    strategy, iterations = sizes.strategy, 15
    if not (sizes.modes or strategy.partition.open):
        iterations = min(sizes.problem.solver.max_iterations, 12 * strategy.partition.slabs)
    return 2 * iterations * sizes.doubles * sizes.traces * sizes.columns * sizes.double_word


def volume_bytes(sizes: Sizes) -> float:
    """Of the solutions beyond the first block."""
    more = max(sizes.problem.count - sizes.columns, 0)
    return 2 * more * sizes.singles * sizes.nodes * sizes.double_word


def _workspace(sizes: Sizes) -> float:
    """That of the factorization, the sampling, the search for modes, the estimate or integrals."""
    strategy = sizes.strategy
    halved = (not sizes.outline.scheme.has_weak_form) / 2**sizes.problem.dimension
    gathered = 2 * sizes.unknowns * sizes.box.stencil.slots
    samples = 20 * strategy.low_rank or 2 * sizes.size
    if sizes.hbs:
        samples = 12 * samples_for(strategy.rank)
    return max(
        sizes.elimination.workspace * sizes.word + gathered * sizes.double_word,
        bool(sizes.block_entries) * samples * sizes.traces * sizes.word,
        sizes.coupled
        * 10
        * (strategy.coarse.long or strategy.coarse.modes)
        * sizes.size
        * sizes.word,
        halved * (_factors(sizes) + _vectors(sizes)) - _krylov(sizes),
        INTEGRATION_BYTES * (sizes.problem.dimension == 3 and not sizes.outline.continuous),
    )
