"""Building the equilibrium system, again if need be: around a resonance, or with more digits."""

from dataclasses import dataclass, replace

import numpy as np

from slabmpi.discretization.plane import Plane
from slabmpi.errors import SolveError
from slabmpi.interface.iteration import InterfaceSolver
from slabmpi.interface.operators import Operators, TooRough
from slabmpi.interface.slabs import Piece, Resonance, Slabs
from slabmpi.interface.sweep import Sweep
from slabmpi.interface.system import System
from slabmpi.interface.transfer import Blocks, Transfer
from slabmpi.io.checkpoint import Checkpoint
from slabmpi.planning import Plan, plan
from slabmpi.problem import Problem
from slabmpi.rows import NEGLIGIBLE_ERROR, Rows, Visit
from slabmpi.run import Run

# Of k²: moves a resonant cell far enough off, yet leaves the solution quick to correct.
CELL_SHIFT = 3e-5
MOST_REPAIRS = 8


@dataclass(frozen=True)
class Assembly:
    """All that a solve needs. `ill_conditioned` is said of the problem, not of the slabs."""

    slabs: Slabs
    interfaces: InterfaceSolver
    ill_conditioned: bool


class Assembler:
    """Collective. `visit` sees every double slab while its factors are at hand.

    `memory` and `volume` are as for `plan`.
    """

    def __init__(
        self,
        run: Run,
        problem: Problem,
        checkpoint: Checkpoint | None,
        memory: float | None = None,
        volume: bool = True,
    ) -> None:
        self._run, self.checkpoint = run, checkpoint
        chosen = plan(problem, run.team.size, memory or run.resources.memory, volume)
        if checkpoint and checkpoint.partition:
            chosen = chosen.on(checkpoint.partition)
        self._follow(chosen)
        self.shift = checkpoint.shift if checkpoint else 0.0
        self._resonant_widths: set[int] = set()
        self._floating = False

    def _follow(self, chosen: Plan) -> None:
        # Another CPU may round its way to another choice.
        self.plan = replace(chosen, strategy=self._run.team.broadcast(chosen.strategy))
        self.plan.refuse_if_hopeless()

    def discretize(self) -> Slabs:
        """The quick part, which finds bad input."""
        run, problem, strategy = self._run, self.plan.problem, self.plan.strategy
        slabs = Slabs(problem, strategy.partition, self.shift, run.team, run.timer)
        slabs.floating |= self._floating
        if slabs.floating and (strategy.single_precision or strategy.partition.patch > 1):
            self._follow(self.plan.carefully())
            return self.discretize()
        slabs.keep, slabs.single_precision = strategy.keep, strategy.single_precision
        if self.checkpoint:
            self.checkpoint.adopt(slabs, self.shift)
        return slabs

    def assemble(self, slabs: Slabs, visit: Visit | None = None) -> Assembly:
        for _ in range(MOST_REPAIRS):
            try:
                if assembly := self._attempt(slabs, visit):
                    return assembly
            except TooRough:
                self._follow(self.plan.carefully())
            visit = None
            slabs.release()
            slabs = self.discretize()
        raise SolveError(
            "some slab stays resonant however the interfaces are moved: change the wavenumber or "
            "discretization.cells slightly"
        )

    def carefully(self) -> Assembly:
        """The same slabs again, without single precision and without patches."""
        partition = self.plan.strategy.partition
        self._follow(self.plan.carefully())
        assembly = self.assemble(self.discretize())
        if assembly.slabs.partition != partition:  # the data at hand would no longer fit
            raise SolveError("a slab is too near a resonance: change discretization.slabs")
        return assembly

    def _attempt(self, slabs: Slabs, visit: Visit | None) -> Assembly | None:
        maker = Rows(self.plan, slabs, self.checkpoint, self._run.timer)
        rows = self._rows(maker, slabs, visit)
        return None if rows is None else self._judge(slabs, self._couple(slabs, rows, maker.plane))

    def _rows(self, maker: Rows, slabs: Slabs, visit: Visit | None) -> list[Transfer] | None:
        """This rank's block rows; None if a resonance was repaired."""
        run, rows = self._run, []
        resonant = np.zeros(2, int)  # the kind of piece, and the width of its double slab
        with run.team.together():
            for double in run.progress.track("slabs", slabs.chain.owned):
                if run.stop:
                    break
                try:
                    rows.append(maker.make(double, visit))
                except Resonance as found:
                    resonant[:] = found.piece, slabs.partition.width(double)
                    break
        run.pause()
        piece, width = run.team.max(resonant)
        if piece == Piece.CELL:
            self._shift_wavenumber(slabs)
        elif piece == Piece.PATCH:
            self._follow(self.plan.carefully())
        elif width:
            self._move_interfaces(slabs, int(width))
        elif self._may_hide_resonance(slabs):
            self._move_interfaces(slabs, slabs.partition.width(0))
        else:
            return rows
        return None

    def _may_hide_resonance(self, slabs: Slabs) -> bool:
        """Whether other interfaces would tell more. That is worth one try, and no failure."""
        partition = slabs.partition
        if self._resonant_widths or not partition.sides(0) or not slabs.all_near_resonance():
            return False
        return partition.avoiding(lambda width: width == partition.width(0)) != partition

    def _shift_wavenumber(self, slabs: Slabs) -> None:
        self.shift = 3 * self.shift or CELL_SHIFT * slabs.survey.oscillation
        self._run.warn(
            "the wavenumber is at a resonance of a cell; solving at a slightly different one "
            "and correcting for the difference, which takes a few more solves"
        )

    def _judge(self, slabs: Slabs, interfaces: InterfaceSolver) -> Assembly | None:
        """If S is nearly singular, see what can be done; None if it takes a new assembly."""
        patch_error, rounding = self._run.team.max([slabs.patch_error, slabs.rounding])
        if patch_error and (interfaces.amplification * patch_error > 1e-3 or not rounding < 1e-8):
            raise TooRough
        # Even a harmless S has a condition number that grows with the square of the slabs.
        ill_conditioned = interfaces.amplification > max(3e4, 100 * slabs.partition.slabs**2)
        if not (slabs.survey.indefinite or interfaces.operators.single_precision):
            # The rounding errors of an ill-conditioned slab can make a singular S look regular.
            ill_conditioned |= interfaces.amplification * self._run.team.max(slabs.error) > 1e-3
        if ill_conditioned and slabs.survey.indefinite:
            with self._run.team.together():
                own = slabs.worst_single()
            gain, width = max(self._run.team.gather(own))
            if gain > slabs.most_gain:
                self._move_interfaces(slabs, width)
                return None
            ill_conditioned = interfaces.amplification > 30 * gain
        elif ill_conditioned and not slabs.floating:
            self._floating = True  # convection can set a part of the solution afloat too
            return None
        return Assembly(slabs, interfaces, ill_conditioned)

    def _move_interfaces(self, slabs: Slabs, width: int) -> None:
        if not slabs.partition.sides(0):
            raise singular_problem(slabs)
        widths = self._resonant_widths
        widths.add(width)

        def resonant(other: int) -> bool:
            # A medium that keeps resonating is uniform, and does so at all multiples of a width.
            return other in widths or (len(widths) > 2 and other % min(widths) == 0)

        self._follow(self.plan.on(slabs.partition.avoiding(resonant)))
        self._run.warn(
            f"the wavenumber is at a resonance of a slab {width} cells wide; the interfaces were "
            f"moved, giving {self.plan.strategy.partition.slabs} slabs"
        )

    def _couple(self, slabs: Slabs, rows: list[Transfer], plane: Plane) -> InterfaceSolver:
        run, team, chain = self._run, self._run.team, slabs.chain
        solvers = [slab.solver for slab in slabs.factorized.values()]
        local_error = team.max(slabs.error if slabs.error > NEGLIGIBLE_ERROR else 0.0)
        errors = [row.error for row in rows if isinstance(row, Blocks)]
        stored = System(chain, rows, team.max(max([local_error, *errors])))
        exact = System(chain, solvers, local_error) if slabs.keep else None
        settings, strategy = slabs.problem.solver, self.plan.strategy
        waves = bool(slabs.survey.indefinite)
        operators = Operators(stored, exact, plane, strategy.selection, settings, run.timer)
        solver = InterfaceSolver(operators, settings, run.engine, run.iterating)
        if not operators.coupled:
            solver.amplification = max(1.0, team.max(max(slabs.gains.values(), default=0.0)))
        elif waves or slabs.floating or (settings.refine and slabs.problem.time is None):
            with run.timer("solve"):
                # Two columns: that both miss a mode is too unlikely to matter.
                like = np.empty((len(chain.owned), strategy.size, 2), slabs.dtype)
                zeros = {i: single.zero_data(2, slabs.dtype) for i, single in slabs.singles.items()}
                sweep = Sweep(slabs, zeros, like, run.pause)
                solver.measure_amplification(like, sweep.residual, slabs.floating and not waves)
        return solver


def singular_problem(slabs: Slabs) -> SolveError:
    if slabs.survey.indefinite:
        return SolveError(
            "the problem is singular to working accuracy: the wavenumber is at a resonance of the "
            "whole domain. Change it, or add damping: a complex wavenumber or an absorbing face"
        )
    return SolveError(
        "the problem is singular to working accuracy: almost nothing ties some part of the "
        "solution down. Add a Dirichlet face (upstream, if there is convection), or lower the "
        "contrast of equation.diffusion"
    )
