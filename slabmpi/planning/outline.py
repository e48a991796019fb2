"""A coarse look at the coefficients, enough to foresee ranks and the size of the coarse space."""

from dataclasses import dataclass
from functools import cached_property
from math import acosh, ceil, log, pi, prod

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.layers import medium_of
from slabmpi.discretization.medium import Medium, is_symmetric
from slabmpi.discretization.partition import Partition
from slabmpi.discretization.scheme import Coupling, Samples, Scheme, scheme_of
from slabmpi.discretization.survey import Survey
from slabmpi.limits import LIMITS
from slabmpi.linalg.boxes import Box
from slabmpi.planning.leaks import Leaks
from slabmpi.problem import EXCLUDED, Problem

PLANES, POINTS = 5, 12


@dataclass(frozen=True)
class Outline:
    grid: Grid
    scheme: type[Scheme]
    survey: Survey  # as far as these samples tell
    mixed: bool  # G has entries off its diagonal
    symmetric: bool
    continuous: bool
    conductivity: Array  # |Gᵢᵢ|, (d, samples)
    reaction: Array  # Re ρ, (samples,)
    leaks: Leaks
    complex_cells: bool  # not only the faces are complex
    coupling: Coupling  # at worst
    keeps_volume: bool = True  # of all solutions

    @classmethod
    def of(cls, problem: Problem) -> "Outline":
        grid, medium = Grid.of(problem), medium_of(problem)
        # An irrational offset keeps the samples from falling in step with a periodic medium.
        first, *others = (
            axis.low + (axis.high - axis.low) * (np.arange(count) + 0.618) / count
            for axis, count in zip(grid.axes, (PLANES, POINTS, POINTS))
        )
        samples, found_complex, symmetric = [], False, not medium.convects
        # Plane by plane, so that little is read of a field's file.
        for position in first:
            frame = medium.geometry.frame(np.ix_([position], *others))
            conductivity, reaction = medium.conductivity(frame), medium.reaction(frame)
            drift = medium.drift(frame) if medium.convects else []
            arrays = [*conductivity.values(), reaction, *drift]
            found_complex |= any(map(np.iscomplexobj, arrays))
            symmetric &= is_symmetric(conductivity)
            wanted = [*(abs(conductivity[i, i]) for i in range(grid.dimension)), reaction.real]
            samples.append([np.broadcast_to(array, frame.points.shape).ravel() for array in wanted])
        anchored, held, complex_cells = False, False, found_complex
        for (axis, side), condition in problem.boundary.items():
            lines = [first[:1], *others]
            lines[axis] = np.array([problem.domain.bounds[axis][side]])
            points = problem.domain.live_points(np.ix_(*lines))
            alpha, beta = condition.alpha(points), condition.beta(points)
            found_complex |= np.iscomplexobj(alpha) or np.iscomplexobj(beta)
            anchored, held = anchored or bool(np.any(alpha)), held or not np.all(beta)
        *diagonal, reaction = np.concatenate(samples, axis=1)
        plain = medium.unstretched(np.ix_(first[2:3], *others))
        anywhere = (None,) * grid.dimension  # each sample may stand for any cell
        *spread, rest = (one[anywhere] for one in (*diagonal, reaction))
        found = Samples(spread, [], [rest] * grid.dimension, [])
        plain = [np.asarray(one)[anywhere] for one in plain]
        survey = Survey.of(grid, found, [], np.ones(1), plain)._replace(
            held=held, complex=found_complex
        )
        survey = survey._replace(anchored=survey.anchored or anchored)
        scheme, continuous = scheme_of(problem), not medium.may_jump
        leaks = Leaks.of(problem, [first, *others]) if survey.oscillation else Leaks(1, 0.0)
        # The rows of a hole's Dirichlet faces say just u = value.
        symmetric &= not (
            EXCLUDED in problem.conditions and problem.conditions[EXCLUDED].beta.constant == 0
        )
        symmetric &= scheme.keeps_symmetry
        facts = medium.mixed, symmetric, continuous, np.array(diagonal), reaction, leaks
        coupling = _coupling(medium, grid) if symmetric else Coupling.ANY
        return cls(grid, scheme, survey, *facts, complex_cells, coupling)

    @cached_property
    def filling(self) -> Array:
        """For each cell of the first axis, the share of the cross-section that is live, and the
        share that the factors cover: that and its rim. (2, cells)."""
        if not self.grid.holes:
            return np.ones((2, self.grid.cells[0]))
        from scipy.ndimage import maximum_filter  # slow to import

        live, across = self.grid.live, tuple(range(1, self.grid.dimension))
        return np.array([live.mean(axis=across), maximum_filter(live, 3).mean(axis=across)])

    @property
    def work(self) -> Array:
        """Of each cross-section, as a share of that without holes."""
        return LIMITS.removed_work + (1 - LIMITS.removed_work) * self.filling[1]

    @cached_property
    def boxes(self) -> dict[Partition, Box]:
        """The widest double slab of each partition that has been tried."""
        return {}

    @cached_property
    def uniform(self) -> bool:
        """Whether all cells seem alike, so that one is condensed for all."""
        return not np.ptp([*self.conductivity, self.reaction], axis=1).any()

    @property
    def waves(self) -> bool:
        return bool(self.survey.indefinite)

    @cached_property
    def gentle(self) -> bool:
        """Whether the medium varies so little that plain waves nearly are its modes."""
        rates = np.abs(self.reaction) / self.conductivity[0]
        spreads = [*(self.conductivity.max(axis=1) / self.conductivity.min(axis=1))]
        smooth = self.continuous and not self.grid.holes
        return smooth and max(spreads) <= 4 and rates.max() <= 4 * rates.min()

    @cached_property
    def lengths(self) -> tuple[float, ...]:
        """Of the axes after the first, stretched to make the diffusion about isotropic."""
        stretches = np.sqrt(self.conductivity[0] / self.conductivity[1:]).mean(axis=1)
        return tuple((axis.high - axis.low) * s for axis, s in zip(self.grid.axes[1:], stretches))

    def _half_waves(self, cells: float, decay: float) -> Array:
        """Across each of the other axes, (d - 1, samples): how many half waves a mode may have
        if it is to fall by no more than exp(-decay) over this many cells."""
        rate = decay / (cells * self.grid.axes[0].mean_width)
        budget = np.maximum(self.conductivity[0] * rate**2 - self.reaction, 0)
        lengths = np.array([axis.high - axis.low for axis in self.grid.axes[1:]])
        return np.sqrt(budget / self.conductivity[1:]) * lengths[:, None] / pi

    def modes(self, cells: float, threshold: float) -> int:
        """The size of the coarse space on one interface, by Weyl's law, for slabs this wide."""
        waves = self._half_waves(cells, acosh(2**-0.5 / threshold))
        return ceil((pi / 4) ** (len(waves) - 1) * float(waves.prod(axis=0).mean()))

    def crossing_modes(self, cells: float, error: float) -> int:
        """In 2D, the rank of a block row to this error, where the waves are shortest."""
        if self.scheme.least_transfer(self.grid, cells) > error:
            return self.grid.axes[1].size
        return ceil(float(self._half_waves(cells, 5 - log(error)).max())) + 2

    def radians(self, cells: float) -> Array:
        """Of the wave across so many cells of the first axis, at each sample."""
        rates = np.sqrt(np.maximum(-self.reaction / self.conductivity[0], 0))
        return rates * cells * self.grid.axes[0].mean_width

    def sweep_rank(self, cells: float) -> int:
        """The HBS rank at which sweeps on the blocks converge about as fast as exact ones."""
        if self.grid.dimension == 2:
            return self.rank(cells, 3)
        nodes = prod(axis.size for axis in self.grid.axes[1:]) ** 0.5
        return ceil(
            max(24, nodes / 2, 2.5 * float(self._half_waves(1, 0).prod(axis=0).max()) ** 0.5)
        )

    def rank(self, cells: float, digits: float) -> int:
        """The HBS rank for blocks of so many digits, fitted to measured ranks."""
        # How many numbers for each half wave a cluster's edge must carry.
        depth = 1.5 * digits + 0.65 * float(self.radians(cells).max())
        if self.grid.dimension == 2:
            return ceil(1.3 * depth)
        along = float(self._half_waves(cells, digits * 2.3).max(axis=0).mean())
        nodes = max(axis.size for axis in self.grid.axes[1:])
        return 4 + ceil(0.4 * min(depth, 2.0 * cells * (self.grid.order - 1)) * min(along, nodes))


def _coupling(medium: Medium, grid: Grid) -> Coupling:
    """Of symmetric cells. Those that a jump or a kink may cross are integrated in full."""
    if medium.mixed or any(field.may_jump for field in medium.diffusion_fields):
        return Coupling.DENSE_INSIDE if grid.dimension == 2 else Coupling.ANY  # 2D keeps responses
    equation = medium.equation
    fields = *medium.diffusion_fields, *medium.capacity_fields, equation.reaction
    rough = any(field.may_jump or field.sampled for field in (*fields, equation.wavenumber))
    return Coupling.DENSE_INSIDE if rough else Coupling.ON_LINES
