"""What the sampled coefficients say about a problem, and how well the grid resolves it."""

from collections.abc import Iterable
from itertools import chain
from math import prod
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.boundary import Face
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.scheme import Samples

ABSURD = 0.5  # points per wavelength: too few to come from a grid that was merely chosen too coarse


class Survey(NamedTuple):
    """Slabs combine by the maximum of each entry."""

    peclet: float = 0.0  # |b| h / 2a, with h the mean spacing of the nodes
    phase: float = 0.0  # radians of a wave from one node to the next
    stiffest: float = 0.0  # the largest diffusion, along any axis
    softest_inverse: float = 0.0
    stretch: float = 0.0  # how much more tightly one axis couples the nodes than another
    cells: float = 0.0  # of the whole grid
    modes: float = 0.0  # about how many of the whole domain's lie below k²
    oscillation: float = 0.0  # the largest k² - c
    indefinite: float = 0.0  # the rest are 0 or 1
    anchored: float = 0.0  # a constant does not solve the homogeneous problem
    held: float = 0.0  # u is given somewhere
    complex: float = 0.0
    contact: float = 0.0  # a Robin face has a part with β = 0,
    contact_seen: float = 0.0  # and some node lies on such a part

    @classmethod
    def of(
        cls, grid: Grid, samples: Samples, faces: list[Face], volume: Array, plain: list[Array]
    ) -> "Survey":
        """An absorbing layer's stretch is neither a contrast nor a wave. `plain`, which is what
        Medium.unstretched gives, stands in for the samples that it has made complex."""
        peclet, phase, sizes = 0.0, 0.0, []
        for index, axis in enumerate(grid.axes):
            spacings = grid.widths[index] / (axis.order - 1)
            conductivity = samples.conductivity[index]
            size, squared = np.abs(conductivity), -samples.reaction[index] / conductivity
            squared = squared * _by_cell(spacings, squared) ** 2
            if plain:
                outside = np.isreal(conductivity)
                size = np.append(np.abs(plain[index]), np.asarray(size)[outside])
                squared = np.asarray(squared)[np.broadcast_to(outside, np.shape(squared))]
                rates = -plain[-1] / plain[index]
                squared = np.append(rates * _by_cell(spacings, rates) ** 2, squared)
            sizes.append(size)
            squared = squared if np.iscomplexobj(squared) else np.max(squared, initial=0)
            phase = max(phase, np.sqrt(squared).real.max())
            if samples.drift:
                speed = np.abs(samples.drift[index] / conductivity)
                peclet = max(peclet, np.max(speed * _by_cell(spacings, speed)) / 2)
        couplings = [np.max(size) / axis.widths**2 for size, axis in zip(sizes, grid.axes)]
        arrays = [*chain(*samples), *(array for f in faces for array in (f.exchange, f.alpha))]
        oscillation = max(-np.min(samples.reaction[0].real), 0) / np.abs(volume).max()
        return cls(
            float(peclet),
            float(phase),
            float(max(map(np.max, sizes))),
            float(1 / min(map(np.min, sizes))),
            float(max(map(np.max, couplings)) / min(map(np.min, couplings))),
            float(prod(axis.total for axis in grid.axes)),
            prod((axis.total * (axis.order - 1) + 1) * float(phase) / np.pi for axis in grid.axes),
            float(oscillation),
            float(oscillation > 0 or any(face.feeding.any() for face in faces)),
            float(
                any(face.anchors.any() for face in faces)
                or any(np.any(r) for r in samples.reaction)
            ),
            float(any(face.holds and face.anchors.any() for face in faces)),
            float(any(map(np.iscomplexobj, arrays))),
            float(any(face.has_contact for face in faces)),
            float(any(face.has_contact and face.holds for face in faces)),
        )

    @classmethod
    def combined(cls, surveys: Iterable["Survey"]) -> "Survey":
        return cls(*np.max([cls(), *surveys], axis=0).tolist())

    @property
    def contrast(self) -> float:
        return self.stiffest * self.softest_inverse

    @property
    def singular(self) -> bool:
        return not self.anchored

    @property
    def points_per_wavelength(self) -> float | None:
        return 2 * np.pi / self.phase if self.phase else None

    def warnings(self, grid: Grid) -> list[str]:
        remedy = "raise discretization.cells" + (
            " or discretization.order" if grid.spectral else ""
        )
        # Polynomials of high degree need π points a wavelength, and those of low degree more.
        needed = np.pi + 14 / grid.order
        found = []
        if (points := self.points_per_wavelength) and points < ABSURD:
            found.append(
                f"the grid has {points:.2g} points per wavelength, and the domain spans up to "
                f"{max(grid.shape) / points:,.0f} waves: check the units of equation.wavenumber "
                f"against those of domain.bounds, or else {remedy}"
            )
        elif points and points < needed:
            found.append(
                f"the grid has {points:.1f} points per wavelength and cannot resolve the waves "
                f"(it needs well over {needed:.0f}): {remedy}"
            )
        if self.peclet > max(1, grid.order / 4):
            found.append(
                f"the cell Péclet number is {self.peclet:.3g}: the grid cannot resolve boundary "
                f"layers, and the solution may oscillate; {remedy}"
            )
        if self.contact and not self.contact_seen:
            found.append(
                "a Robin condition has beta = 0 on a part of its face that lies between the nodes, "
                f"where the solution does not feel it: {remedy}"
            )
        return found


def _by_cell(values: Array, samples: Array) -> Array:
    """Shape an array on the cells to go with samples, which may have axes for their nodes too."""
    return values[..., *[None] * (np.ndim(samples) - values.ndim)]
