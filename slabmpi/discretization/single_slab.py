"""One single slab: a scheme with its boundary conditions, and the data of a solve."""

from collections.abc import Callable, Sequence
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization import chebyshev
from slabmpi.discretization.bared import BaredFaces
from slabmpi.discretization.boundary import Face
from slabmpi.discretization.geometry import Frame
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.medium import Medium
from slabmpi.discretization.scheme import (
    CondensedLoad,
    Deltas,
    FaceKey,
    Keep,
    scheme_of,
    written_out,
)
from slabmpi.discretization.survey import Survey
from slabmpi.linalg.matrix import HeldMatrix, StoredMatrix
from slabmpi.problem import EXCLUDED, Field, Problem, parts_of


class Data(NamedTuple):
    """Right-hand sides on one slab; they are the last axis of every array."""

    source: Array  # φ; broadcasts to (*grid.shape, columns)
    faces: list[Array]
    residual: Array | None = None  # a further load on every node's test function
    deltas: Deltas | None = None  # more of φ; only a steady problem's point sources come apart

    @property
    def arrays(self) -> list[Array]:
        more = self.residual, self.deltas.values if self.deltas else None
        return [self.source, *self.faces, *(one for one in more if one is not None)]

    @property
    def whole_source(self) -> Array:
        return written_out(self.source, self.deltas)

    @classmethod
    def joined(cls, parts: list["Data"]) -> "Data":
        """With the columns of all."""

        def join(arrays: Sequence[Array]) -> Array:
            shape = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
            return np.concatenate([np.broadcast_to(a, (*shape, a.shape[-1])) for a in arrays], -1)

        residual = None
        if any(part.residual is not None for part in parts):
            zeros = [np.zeros(part.source.shape[-1]) for part in parts]
            residual = join([z if p.residual is None else p.residual for p, z in zip(parts, zeros)])
        faces = [join(arrays) for arrays in zip(*(part.faces for part in parts))]
        return cls(join([part.whole_source for part in parts]), faces, residual)

    def map(self, function: Callable[[Array], Array]) -> "Data":
        residual = None if self.residual is None else function(self.residual)
        deltas = self.deltas and self.deltas._replace(values=function(self.deltas.values))
        return Data(function(self.source), list(map(function, self.faces)), residual, deltas)


class End(NamedTuple):
    """The sites on one end of a single slab, as the cut of an open double slab."""

    start: int  # the number of the first
    impedance: HeldMatrix  # what the absorbing condition adds on them
    scale: Array  # (sites, block, 1): the load that a wave of size one makes


class SingleSlab:
    """The cells between two interfaces. Making one is quick, and finds bad coefficients.

    With `outgoing`, as in a Partition, `matrix` keeps the `ends` too.
    """

    def __init__(self, problem: Problem, medium: Medium, grid: Grid, outgoing: int = 0) -> None:
        self.medium, self.grid, self.scheme = medium, grid, scheme_of(problem)(medium, grid)
        conditions, self.faces = problem.conditions, dict[FaceKey, Face]()
        # The bared faces come first: where two fix a node, the outer one has the last word.
        for key in [EXCLUDED] * bool(grid.holes) + grid.outer_faces():
            if key in conditions:
                kind = BaredFaces if key == EXCLUDED else Face
                self.faces[key] = kind(conditions[key], key, medium, grid, self.scheme)
        faces = list(self.faces.values())
        self._fixed_rows = np.unique(np.array([r for f in faces for r in f.fixed_rows()], int))
        self._fixed_scales = np.empty(0)
        self.symmetric = self.scheme.symmetric and len(self._fixed_rows) == 0
        centres = np.ix_(*((edges[1:] + edges[:-1]) / 2 for edges in grid.edges()))
        plain = medium.unstretched(centres)
        self.survey = Survey.of(grid, self.scheme.samples, faces, self.volume, plain)
        self._outgoing, self.ends = outgoing, dict[int, End]()
        self._pinned = np.empty(0, int)  # unknowns

    @cached_property
    def volume(self) -> Array:
        """|J| on the nodes, with an axis for columns."""
        (found,) = self.scheme.project(self.medium.volume_integrand())
        return found[..., None]

    def coefficients(self) -> list[Array]:
        """Everything that the matrix depends on."""
        boundary = [array for face in self.faces.values() for array in face.coefficients()]
        conductivity, drift, reaction, others = self.scheme.samples
        drift = drift if self.medium.convects else []
        holes = [1.0 * self.grid.live] if self.grid.holes else []
        return [*conductivity, *drift, *reaction, *others, *boundary, *holes]

    def anchors(self) -> Array:
        """True at the nodes, of grid.shape, whose equations a constant does not solve."""
        found = (self.scheme.reaction() != 0) & (self.scheme.volumes() > 0)
        for face in self.faces.values():
            face.add_to_nodes(found, face.anchors)
        return found

    def pin(self, nodes: tuple[Array, ...]) -> None:
        """Tie these nodes to zero by springs, which removes the null space."""
        self._pinned = self.scheme.unknown_at[nodes]

    @cached_property
    def _removed(self) -> Array:
        """The unknowns that no live cell touches. Their equation is u = 0."""
        numbers = self.scheme.unknown_at
        if not self.grid.holes:
            return np.empty(0, int)
        return numbers[(numbers >= 0) & ~self.grid.holes.touch(np.ix_(*self.scheme.nodes), False)]

    def live_sites(self) -> Array:
        """True for the sites (sites,) that a live cell touches."""
        lattice = self.scheme.lattice
        live = np.ones(lattice.size, bool)
        live[self._removed // lattice.stencil.block] = False
        return live

    @property
    def _usual_entry(self) -> float:
        first, *others = (axis.mean_width for axis in self.grid.axes)
        return self.survey.stiffest * prod(others) / first

    def matrix(self, dtype: np.dtype, keep: Keep = Keep.ON_NODES) -> StoredMatrix:
        """Make it anew, with the boundary conditions."""
        matrix, lattice = self.scheme.matrix(dtype, keep), self.scheme.lattice
        matrix.add_diagonal(self._removed, np.array(self._usual_entry))
        self._fixed_scales = matrix.largest_in(self._fixed_rows)
        self._springs = matrix.diagonal(self._pinned)
        matrix.add_diagonal(self._pinned, self._springs)
        for face in self.faces.values():
            face.add_exchange(matrix)
        matrix.fix(self._fixed_rows, self._fixed_scales)
        matrix.symmetric = self.symmetric
        for side in (end for end in (0, 1) if self._outgoing and (0, end) not in self.faces):
            start = lattice.plane(side * lattice.cells[0]).start
            self.ends[side] = End(start, *self.scheme.impedance(side, self._outgoing))
        return matrix

    def release(self) -> None:
        """Free what `matrix` keeps."""
        self.scheme.release()
        self.ends = {}

    @property
    def nbytes(self) -> int:
        return self.scheme.nbytes + sum(end.impedance.nbytes for end in self.ends.values())

    def row_sums(self, dtype: np.dtype) -> Array:
        """Those of `matrix`, free of cancellation: the load for which the solution is one."""
        data = Data(self.scheme.reaction(), [face.values_of_one() for face in self.faces.values()])
        sums = self.load(data.map(lambda array: array[..., None].astype(dtype)), dtype)[0].rows
        sums.flat[self._pinned] += self._springs
        sums.flat[self._removed] = self._usual_entry
        return sums

    def masses(self) -> Array:
        """The negative terms' share of each unknown, (sites, block, 1), in the mean."""
        lattice = self.scheme.lattice
        shape = (lattice.size, lattice.stencil.block, 1)
        negative = np.maximum(-self.scheme.samples.reaction[0].real, 0).mean()
        total = negative * prod(np.ptp(axis.edges) for axis in self.grid.axes)
        total += sum(face.feeding.sum() for face in self.faces.values())
        return np.full(shape, total / prod(shape))

    def data(self, problem: Problem, time: float = 0.0, columns: slice = slice(None)) -> Data:
        """Some of the problem's sources and boundary values."""
        faces = [
            f.values(problem.conditions[k].value[columns], time) for k, f in self.faces.items()
        ]
        sources = problem.equation.source[columns]
        data = Data(self._densities(sources, time), faces, None, self._deltas(sources, time))
        return Data(data.whole_source, faces) if problem.time else data

    def zero_data(self, columns: int, dtype: np.dtype) -> Data:
        faces = [np.zeros((*face.alpha.shape, columns), dtype) for face in self.faces.values()]
        return Data(np.zeros(columns, dtype), faces)

    def _densities(self, sources: Sequence[Field], time: float) -> Array:
        """|J| times each, without its points; broadcasts to (*grid.shape, columns)."""
        spread = [
            sum((self._density(field, time) for field in parts_of(source)[0]), np.zeros(()))
            for source in sources
        ]
        shape = np.broadcast_shapes(*set(map(np.shape, spread)))
        total = np.zeros((*shape, len(sources)), np.result_type(*{one.dtype for one in spread}))
        for column, values in enumerate(spread):
            if values.any():
                total[..., column] = values
        return total

    def _deltas(self, sources: Sequence[Field], time: float) -> Deltas | None:
        """Their points, if any is in this slab."""
        found = []
        for column, source in enumerate(sources):
            for point in parts_of(source)[1]:
                # On all ranks, so that all find a bad one.
                strength = point.strength_at(self.medium.geometry.domain, time)
                if (unit := self.scheme.point_source(point.reference)) is not None:
                    found.append((column, unit.nodes, strength * unit.values))
        if not found:
            return None
        rows, loaded = (
            np.zeros(self.grid.shape, int),
            np.unique(np.hstack([n for _, n, _ in found])),
        )
        rows.flat[loaded] = 1 + np.arange(len(loaded))
        dtype = np.result_type(*{values.dtype for _, _, values in found})
        total = np.zeros((1 + len(loaded), len(sources)), dtype)
        for column, nodes, values in found:
            total[rows.take(nodes), column] += values
        return Deltas(rows, total)

    def _density(self, field: Field, time: float) -> Array:
        if field.constant is None:
            return self.scheme.project(self.medium.density(field, time))[0]
        return np.asarray(field.constant * self.volume[..., 0])

    def nodal(self, field: Field, time: float = 0.0) -> Array:
        """A field's samples at all nodes, (*grid.shape, 1)."""
        points = self.medium.geometry.domain.live_points(np.ix_(*self.scheme.nodes), time)
        return np.broadcast_to(field(points), self.grid.shape)[..., None]

    def initial(self, field: Field) -> Array:
        """A field as a solution, (*grid.shape, 1), with the heat that it has in each cell."""
        values = self.nodal(field)
        if not self.scheme.integrates or field.constant is not None:
            return values
        weighted = self.scheme.volumes()[..., None] > 0
        (heat,) = self.scheme.project(self.medium.heat(field))
        return np.where(weighted, self.scheme.holding(heat[..., None]), values)

    @cached_property
    def least_capacity(self) -> Array:
        """|J| times the capacity, broadcasting to (*grid.shape, 1): positive, and no larger than
        on the nodes that have a weight."""
        capacity = np.abs(self.scheme.capacity)
        if self.medium.capacity_varies:  # a projection may pass through zero beside a jump
            frame = self.medium.geometry.frame(
                np.ix_(*(a.beside(a.nodes, 1) for a in self.grid.axes))
            )
            capacity = np.maximum(capacity, self.medium.capacity(frame).min() * np.abs(self.volume))
        return np.where(capacity > 0, capacity, capacity.max())

    def drift(self, time: float) -> list[Array]:
        """β on the nodes, each broadcasting to (*grid.shape, 1)."""
        medium = self.medium
        found = self.scheme.project(medium.drift_integrand(time)) if medium.has_convection else []
        return [component[..., None] for component in found]

    def load(
        self, data: Data, dtype: np.dtype, transposed: bool = False
    ) -> tuple[CondensedLoad, Array]:
        """The load, and the known values on the sites, in this type. Needs `matrix` first."""
        columns = data.source.shape[-1]
        source = np.broadcast_to(data.source, (*self.grid.shape, columns))
        load = self.scheme.load(source, data.deltas, data.residual, dtype, transposed)
        known = np.zeros_like(load.rows)
        rows, values = load.rows.reshape(-1, columns), known.reshape(-1, columns)
        for face, given in zip(self.faces.values(), data.faces):
            face.add_flux(rows, given)
            face.fix_unknowns(values, given)
        rows[self._fixed_rows] = self._fixed_scales[:, None] * values[self._fixed_rows]
        return load, known

    def on_nodes(self, unknowns: Array, load: CondensedLoad, data: Data) -> Array:
        """The solution (*grid.shape, columns), from that on the sites."""
        for face, given in zip(self.faces.values(), data.faces):
            # A transposed solve leaves a flux in the place of a fixed value.
            face.fix_unknowns(unknowns.reshape(-1, unknowns.shape[-1]), given)
        values = self.scheme.on_nodes(unknowns, load)
        for face, given in zip(self.faces.values(), data.faces):
            face.fix_nodes(values, given)
        for axis, periodic in enumerate(self.scheme.lattice.periodic):
            if periodic:
                along = np.moveaxis(values, axis, 0)
                if self.grid.holes:  # a seam may have a live cell on one side alone
                    missed = ~self.grid.at_nodes(self.grid.live).take(0, axis)
                    along[0][missed] = along[-1][missed]
                along[-1] = along[0]
        return values

    def outflow(self, values: Array, data: Data) -> Array:
        """This slab's share (d, 2, columns) of the fluxes through the domain's faces, with a row
        more for those of any holes. `values` is the solution for the data."""
        known = {f.key: f.flux(given, values) for f, given in zip(self.faces.values(), data.faces)}
        found = self.scheme.outflow(values, data.source, data.deltas, known)
        total = np.zeros(
            (self.grid.dimension + bool(self.grid.holes), 2, values.shape[-1]), complex
        )
        for key, flux in found.items():
            total[key] = flux
        for key, (fixed, flux) in known.items():
            if not fixed.any():
                total[key] = flux.reshape(-1, values.shape[-1]).sum(axis=0)
        return total

    def supply(self, data: Data) -> Array:
        """The nodes' shares (*grid.shape, columns) of the integrals of |f| and of |flux|."""
        found = np.abs(data.whole_source) * self.scheme.volumes()[..., None]
        for face, given in zip(self.faces.values(), data.faces):
            face.add_to_nodes(found, np.abs(given))
        return found

    def growth_rate(self) -> float:
        """How fast k² - c, and Robin faces that feed u, may let the solution grow in time."""
        medium = self.medium
        fields = medium.equation.wavenumber, medium.equation.reaction, *medium.capacity_fields

        def both(frame: Frame) -> list[Array]:
            capacity = medium.capacity(frame)
            return [fields[0](frame.points) / capacity**0.5, fields[1](frame.points) / capacity]

        wavenumber, reaction = self.scheme.project(medium.integrand(both, fields))
        rate = max(float(np.max((wavenumber**2 - reaction).real)), 0)
        for (axis, _), face in self.faces.items():
            # Twice the rates for a thick and for a thin body, in reference coordinates.
            volume, along = self.least_capacity.min(), self.grid.axes[axis]
            gain, length = face.gain(), along.high - along.low
            rate += 2 * gain * (gain * self.survey.softest_inverse + 1 / length) / volume
        return float(rate)

    def extremes(self, data: Data) -> tuple[float, float]:
        """The largest fixed value, and a bound on the rate at which the other data change u."""
        volume = self.least_capacity.min()
        box = volume * prod(np.diff(axis.nodes).min() / 2 for axis in self.grid.axes)
        pairs = [face.extremes(given) for face, given in zip(self.faces.values(), data.faces)]
        fixed, flux = np.max([(0, 0), *pairs], axis=0)
        return float(fixed), float(np.abs(data.source).max() / volume + flux / box)

    def measure(self) -> Array:
        """Quadrature weights in space, on all nodes."""
        if self.scheme.integrates:
            return np.abs(self.volume[..., 0]) * self.scheme.volumes()
        frame, grid = self.medium.geometry.frame, self.grid
        sides = [
            frame(np.ix_(*(axis.beside(axis.nodes, direction) for axis in grid.axes))).volume
            for direction in (1, -1)
        ]
        weights = grid.live * prod(grid.widths)
        for index, axis in enumerate(grid.axes):
            weights = axis.spread(weights, chebyshev.quadrature(grid.order), index)
        return np.abs(sides[0] + sides[1]) / 2 * weights * ~self.medium.geometry.on_axis(grid.mesh)
