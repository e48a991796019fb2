"""The operator and the preconditioner of the Krylov solver: the cheapest that have not failed."""

from slabmpi.discretization.plane import Plane
from slabmpi.interface.coarse import CoarseSpace, DirectSolver
from slabmpi.interface.modes import Selection
from slabmpi.interface.system import System
from slabmpi.interface.transfer import Blocks, Timer
from slabmpi.linalg.dense import is_single
from slabmpi.problem import SolverSettings

# Blocks less accurate than this serve only in the preconditioner, if there is one.
COMPRESSED_ENOUGH = 1e-6
MOST_ENLARGEMENTS = 3


class TooRough(Exception):
    """Single precision, or patches, cost this problem too many digits. Raised on all ranks."""

    def __init__(self, iterations: int = 0) -> None:
        self.iterations = iterations


class Operators:
    """`exact` is the matrix-free system, if the factors are kept. Methods are collective."""

    def __init__(
        self,
        stored: System,
        exact: System | None,
        plane: Plane,
        selection: Selection,
        settings: SolverSettings,
        timer: Timer,
    ) -> None:
        self.stored = self.system = self._smoother = stored
        self._exact = exact if settings.refine else None
        self._plane, self._selection, self._timer = plane, selection, timer
        self._enlargements = MOST_ENLARGEMENTS if settings.coarse == "auto" else 0
        team = stored.chain.team
        self.single_precision = team.any(
            any(is_single(row.dtype) for row in (exact or stored).rows)
        )
        self.compressed = team.any(any(isinstance(row, Blocks) and row.rank for row in stored.rows))
        self.coupled = stored.chain.count > 1 or stored.chain.cyclic  # or else S = I
        self.preconditioner: CoarseSpace | DirectSolver | None = None
        if self.coupled and (settings.coarse != "none" or settings.method == "direct"):
            if self._exact and stored.error > COMPRESSED_ENOUGH and settings.method != "direct":
                self.system = self._exact
            self._precondition()

    @property
    def may_enlarge(self) -> bool:
        return self._enlargements > 0 and isinstance(self.preconditioner, CoarseSpace)

    def enlarge(self) -> None:
        """Take more modes into the coarse space."""
        self._enlargements -= 1
        self._smoother = self.system  # the stored blocks may have been the obstacle
        self._selection = self._selection.enlarged()
        self._precondition()

    def sharpen(self, iterations: int = 0) -> bool:
        """Go over to a more accurate operator, if any; TooRough if that takes new factors."""
        if self._exact and self._exact.error < self.system.error:
            self.system = self._exact
            return True
        if self.single_precision:
            raise TooRough(iterations)
        return False

    def _precondition(self) -> None:
        self.preconditioner = None
        size = self.system.chain.team.max(self._plane.size)
        with self._timer("coarse"):
            if self._selection.is_whole(size):
                self.preconditioner = DirectSolver(self.system, size)
            else:
                self.preconditioner = CoarseSpace(
                    self.system, self._smoother, self._plane, self._selection
                )
