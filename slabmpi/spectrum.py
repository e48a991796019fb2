"""Eigenvalues and condition number of the uncompressed equilibrium operator S.

S is measured in L² of the interfaces, as in the paper's appendix: the matrix is W S W⁻¹, with W
the square roots of the Clenshaw-Curtis weights in reference coordinates. For finite differences
those are constant, but for the half cells along a flux face.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from slabmpi.arrays import Array
from slabmpi.discretization.grid import Grid
from slabmpi.errors import InputError, SolveError
from slabmpi.factorization import Factorization, build
from slabmpi.interface.slabs import Slabs
from slabmpi.interface.system import System
from slabmpi.interface.transfer import dense_blocks
from slabmpi.io.report import plain, readable_bytes, versions
from slabmpi.linalg.dense import adjoint
from slabmpi.linalg.threads import threads_for_blas
from slabmpi.parallel.run import Run
from slabmpi.parallel.same_problem import check_same_problem
from slabmpi.parallel.team import Team
from slabmpi.planning import plan
from slabmpi.planning.first_grid import agreed_first_grid
from slabmpi.policy.strategy import Strategy
from slabmpi.problem import Problem

__all__ = ["spectrum"]

MOST_DENSE = 3000  # interface unknowns
MOST_VECTORS = 4000  # of a Krylov basis
BLOCK = 4  # vectors a step: a local solve costs little more for four than for one
LISTED = 5  # at each end of an incomplete spectrum
ACCURACY = 1e-6  # relative, of the extreme values
ROUNDING = 1e-13  # of a product with S, relative


def spectrum(problem: Problem, comm: Any = None) -> dict[str, Any]:
    """A report on S, fit for JSON and the same on every rank. Collective.

    `eigenvalues` are [real, imaginary] pairs by modulus: all of them if `complete`, else a few from
    each end. `condition_number` is that of the 2-norm, and None if S is singular.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"spectrum needs a Problem, such as slabmpi.load gives, not {problem!r}")
    if problem.solver.closure == "absorbing":
        raise InputError('spectrum measures the paper\'s S: set solver.closure to "dirichlet"')
    run = Run(comm, progress=False, stoppable=False)
    with run.working(), threads_for_blas():
        check_same_problem(problem, run.team)
        problem = agreed_first_grid(problem, run, volume=False)
        system = WeightedSystem(problem, run)
        complete = system.unknowns <= MOST_DENSE
        found = _whole_spectrum(system) if complete else _ends_of_spectrum(system)
        singular = system.slabs.survey.singular and system.slabs.coupled
        singular = singular or found.smallest <= ROUNDING * found.largest
        if singular:
            run.warn("S is singular, as the problem is, so it has no condition number")
        elif found.doubt > 100 * ACCURACY:
            run.warn(
                "S is so far from normal that rounding may have moved its extreme eigenvalues; "
                "the condition number is not affected"
            )
        partition = system.slabs.partition
        return plain(
            {
                "name": problem.name,
                "condition_number": None if singular else found.largest / found.smallest,
                "smallest_singular_value": found.smallest,
                "largest_singular_value": found.largest,
                "smallest_modulus": abs(found.eigenvalues[0]),
                "largest_modulus": abs(found.eigenvalues[-1]),
                "complete": complete,
                "eigenvalues": found.eigenvalues.astype(complex),
                "interface_unknowns": system.unknowns,
                "slabs": partition.slabs,
                "cuts": partition.cuts,
                "ranks": run.team.size,
                "warnings": run.warnings,
                "settings": problem.resolved(),
                "versions": versions(),
            }
        )


class WeightedSystem:
    """W S W⁻¹, matrix-free and in double precision. Making and using one is collective.

    Vectors are arrays (this rank's interface unknowns, columns).
    """

    def __init__(self, problem: Problem, run: Run) -> None:
        self.team = team = run.team
        memory = run.resources.memory
        closed = problem.with_solver(replace(problem.solver, closure="dirichlet"))
        partition = team.broadcast(plan(closed, team.size, memory).strategy.partition)
        if not partition.interfaces:
            raise InputError(
                "discretization.slabs = 1 leaves no interface, so there is no S: use 2 or more"
            )
        kept = ("operator=matrix-free", "factors=keep", "method=gmres", "coarse=none")
        exact = closed.with_settings([f"solver.{setting}" for setting in kept])
        strategy = Strategy(partition, spring=False).in_full_precision()
        needs = plan(exact, team.size, memory).following(strategy)
        self.spare_bytes = -team.max(needs.bytes - needs.memory)
        if self.spare_bytes < 0:
            raise InputError(
                f"the spectrum needs the factors of all slabs, about {readable_bytes(needs.bytes)} "
                "a rank, which do not fit: run on more nodes, or lower discretization.cells (the "
                "spectrum hardly depends on them)"
            )
        self.slabs = slabs = Slabs(problem, strategy, run)
        self.size, self.unknowns = slabs.size, partition.interfaces * slabs.size
        if not self.unknowns:
            raise InputError("the interfaces have no unknowns: raise discretization.cells")
        run.warn(*slabs.survey.warnings(Grid.of(problem)))
        self.chain, self.dtype, self._system = slabs.chain, slabs.dtype, System(slabs.chain, [])
        self._roots = np.sqrt(slabs.plane.weights)[:, None]
        if slabs.coupled:
            if not isinstance(built := build(slabs, strategy), Factorization):
                raise SolveError(
                    "the wavenumber is too near a resonance of a cell or of a double slab, where S "
                    "has a pole: change it, discretization.slabs or discretization.cells"
                )
            self._system = built.operators.system
        elif slabs.survey.singular:
            run.warn("the problem is singular, but two slabs hide that: their S is the identity")

    def apply(self, vectors: Array) -> Array:
        traces = self._by_interface(vectors) / self._roots
        return (self._system.apply(traces) * self._roots).reshape(vectors.shape)

    def apply_normal(self, vectors: Array) -> Array:
        """Multiply by the matrix, and then by its adjoint."""
        traces = self._by_interface(self.apply(vectors)) * self._roots
        return (self._system.apply_adjoint(traces) / self._roots).reshape(vectors.shape)

    def dense(self) -> Array | None:
        """The whole matrix on rank 0, and None on the others."""
        chain, blocks = self.chain, []
        for interface, row in zip(chain.owned, self._system.rows, strict=False):
            neighbours = chain.neighbours(interface)
            stored = dense_blocks(row, tuple(neighbours), self.size)
            for side, other in neighbours.items():
                block = stored.transfer((side,), np.diag(1 / self._roots[:, 0]))
                blocks.append((interface, other, self._roots * block))
        gathered = self.team.gather_to_first(blocks)
        if self.team.rank:
            return None
        matrix = np.eye(self.unknowns, dtype=self.dtype)
        by_block = matrix.reshape(chain.count, self.size, chain.count, self.size)
        for interface, other, block in (entry for part in gathered for entry in part):
            by_block[interface, :, other] -= block
        return matrix

    def random_vectors(self) -> Array:
        """The same ones on any number of ranks."""
        vectors = np.empty((len(self.chain.owned), self.size, BLOCK), self.dtype)
        for part, interface in zip(vectors, self.chain.owned, strict=True):
            random = np.random.default_rng([self.slabs.problem.solver.seed, interface])
            part[:] = random.standard_normal(part.shape)
        return vectors.reshape(-1, BLOCK)

    def _by_interface(self, vectors: Array) -> Array:
        return vectors.reshape(len(self.chain.owned), self.size, vectors.shape[1])


class _Found(NamedTuple):
    eigenvalues: Array  # by modulus
    doubt: float  # the relative error that the first and the last may have
    smallest: float  # singular value
    largest: float


def _whole_spectrum(system: WeightedSystem) -> _Found:
    matrix, found = system.dense(), None
    if matrix is not None:
        if np.abs(matrix - adjoint(matrix)).max() <= ROUNDING:
            values = np.array(sorted(linalg.eigvalsh(matrix), key=abs))
            found = _Found(values, 0.0, abs(values[0]), abs(values[-1]))
        else:
            values = np.array(sorted(linalg.eigvals(matrix), key=abs))
            largest, smallest = linalg.svdvals(matrix)[[0, -1]]
            doubt = _doubt(matrix, values[[0, -1]], np.finfo(float).eps * largest)
            found = _Found(values, doubt, smallest, largest)
    return system.team.broadcast(found)  # type: ignore[return-value]


def _doubt(matrix: Array, eigenvalues: Array, perturbation: float) -> float:
    """How far a perturbation of this norm may move these eigenvalues, relative to them."""
    worst = 0.0
    for value in np.real_if_close(eigenvalues):
        # Inverse iteration gives the right and left eigenvectors; their angle is what counts.
        shift = (value + ROUNDING * abs(eigenvalues).max()) * np.eye(len(matrix))
        factors = linalg.lu_factor(matrix - shift, overwrite_a=True)
        right = linalg.lu_solve(factors, np.random.default_rng(0).standard_normal(len(matrix)))
        right /= linalg.norm(right)
        left = linalg.lu_solve(factors, right, trans=2)
        with np.errstate(divide="ignore"):
            worst = max(worst, perturbation * linalg.norm(left) / abs(np.vdot(left, right) * value))
    return worst


def _ends_of_spectrum(system: WeightedSystem) -> _Found:
    """By two block Krylov spaces: that of S for eigenvalues, that of S*S for singular values."""
    eigenvalues, doubt = _arnoldi(system, system.apply, _converged_eigenvalues)[0]
    ritz, basis = _arnoldi(system, system.apply_normal, _converged_ends)
    # The eigenvalues of S*S have lost twice the digits that these norms have.
    images = system.apply(basis.T @ ritz)
    smallest, largest = np.sqrt(system.team.sum((np.abs(images) ** 2).sum(axis=0)))
    return _Found(eigenvalues, doubt, smallest, largest)


def _converged_eigenvalues(projection: Array, remainder: Array) -> tuple[Array, float] | None:
    values, vectors = linalg.eig(projection)
    order = np.argsort(np.abs(values))
    values, residuals = values[order], linalg.norm(remainder @ vectors[:, order], axis=0)
    floor = ROUNDING * abs(values[-1])
    good = residuals <= np.maximum(ACCURACY * np.abs(values), floor)
    if not (good[0] and good[-1]):
        return None
    residuals = np.maximum(residuals, np.finfo(float).eps * abs(values[-1]))
    doubts = {end: _doubt(projection, values[[end]], residuals[end]) for end in (0, -1)}
    if any(doubt > ACCURACY and residuals[end] > floor for end, doubt in doubts.items()):
        return None
    listed = np.zeros_like(good)
    for end in (np.s_[:LISTED], np.s_[: -LISTED - 1 : -1]):
        listed[end] |= np.logical_and.accumulate(good[end])
    return values[listed], max(doubts.values())


def _converged_ends(projection: Array, remainder: Array) -> Array | None:
    """The two extreme Ritz vectors of a Hermitian operator, whose errors count only squared."""
    values, vectors = linalg.eigh(projection, lower=False)
    ends = vectors[:, [0, -1]]
    allowed = np.maximum(10 * ACCURACY * values[[0, -1]], np.finfo(float).eps * values[-1])
    return ends if (linalg.norm(remainder @ ends, axis=0) <= allowed).all() else None


def _arnoldi(
    system: WeightedSystem,
    operator: Callable[[Array], Array],
    judge: Callable[[Array, Array], Any],
) -> tuple[Any, Array]:
    """Grow a basis V until `judge(V*AV, R)` gives an answer; R y is a Ritz vector's residual.

    Returns that answer and this rank's part of V, a vector to a row. There are no restarts: the
    eigenvalues nearest zero lie inside the spectrum of an indefinite S.
    """
    team = system.team
    block = _orthonormalize(system.random_vectors(), team)[0]
    room = int(system.spare_bytes / 2 / team.max(block.nbytes)) * BLOCK
    most = max(min(MOST_VECTORS, system.unknowns - BLOCK, room), BLOCK)
    # Pages that are never written take no memory.
    basis = np.empty((most, len(block)), system.dtype)
    hessenberg = np.zeros((most + BLOCK, most), system.dtype)
    judged = 0
    for count in range(BLOCK, most + 1, BLOCK):
        newest = slice(count - BLOCK, count)
        basis[newest] = block.T
        block, triangle = operator(block), np.eye(BLOCK)
        for _ in range(2):
            overlaps = team.sum((basis[:count] @ block.conj()).conj())
            hessenberg[:count, newest] += overlaps @ triangle
            block, factor = _orthonormalize(block - (overlaps.T @ basis[:count]).T, team)
            triangle = factor @ triangle
        hessenberg[count : count + BLOCK, newest] = triangle
        if count >= 1.2 * judged or count + BLOCK > most:
            judged, parts = count, np.split(hessenberg[: count + BLOCK, :count], [count])
            answer = team.broadcast(judge(*parts) if team.rank == 0 else None)
            if answer is not None:
                return answer, basis[:count]
    raise SolveError(
        f"the ends of the spectrum did not converge with {most} vectors: use fewer slabs or a "
        f"lower wavenumber, or a grid with at most {MOST_DENSE} interface unknowns"
    )


def _orthonormalize(block: Array, team: Team) -> tuple[Array, Array]:
    """The QR factors of a tall matrix whose rows are spread over the ranks. Collective."""
    own, triangle = np.linalg.qr(block)
    triangles = team.gather(triangle)
    mixing, triangle = np.linalg.qr(np.concatenate(triangles))
    first = sum(map(len, triangles[: team.rank]))
    return own @ mixing[first : first + own.shape[1]], triangle
