"""Each family draws the sections of a problem on the unit square or cube, `equation.exact` too."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

Sections = dict[str, Any]


@dataclass
class Draw:
    random: np.random.Generator
    method: str
    dimension: int

    @property
    def axes(self) -> str:
        return "xyz"[: self.dimension]

    def log_uniform(self, low: float, high: float) -> float:
        return float(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def frame(self, oblique: bool) -> list[str]:
        """Orthonormal coordinates around a point near the middle."""
        size = self.dimension
        basis = self.random.permutation(np.eye(size))
        if oblique:
            basis = np.linalg.qr(self.random.standard_normal((size, size)))[0]
        origin = self.random.uniform(0.3, 0.7, size).tolist()
        return [
            "("
            + " + ".join(f"{w}*({x} - {o})" for w, x, o in zip(row, self.axes, origin) if w)
            + ")"
            for row in basis.tolist()
        ]

    def squared_distance(self) -> str:
        return "(" + " + ".join(f"{one}^2" for one in self.frame(False)) + ")"

    def grid(self) -> Sections:
        flat = self.dimension == 2
        if self.method == "fd":
            low, high = (24, 100) if flat else (12, 24)
            return {"cells": self.random.integers(low, high, self.dimension).tolist()}
        cells = self.random.integers(*((3, 10) if flat else (2, 5)), self.dimension)
        return {"cells": cells.tolist(), "order": int(self.random.integers(5, 13 if flat else 8))}


def _held(draw: Draw, exact: str, **equation: Any) -> Sections:
    return {
        "equation": {"exact": exact, **equation},
        "boundary": {"default": {"dirichlet": exact}},
        "discretization": draw.grid(),
    }


def smooth(draw: Draw) -> Sections:
    """Variable diffusion and reaction, with or without convection."""
    (s, t, *_), (p, q) = draw.frame(True), draw.random.uniform(3, 12, 2).tolist()
    speed = float(draw.random.choice([0, 20]))
    u, a = f"sin({p}*{s})*cos({q}*{t})", f"(2 + sin(3*{s}))"
    slope = f"{p}*cos({p}*{s})*cos({q}*{t})"
    source = f"({a}*{p * p + q * q} + 1 + x)*{u} + ({speed} - 3*cos(3*{s}))*{slope}"
    along = [f"{speed}*{_slope(s, draw, axis)}" for axis in draw.axes]
    return _held(draw, u, diffusion=a, reaction="1 + x", convection=along, source=source)


def _slope(coordinate: str, draw: Draw, axis: str) -> str:
    """That of a linear expression along an axis."""
    ends = [coordinate, coordinate]
    for other in draw.axes:
        ends = [text.replace(other, str(k * (other == axis))) for k, text in enumerate(ends)]
    return f"({ends[1]} - {ends[0]})"


def _layers(draw: Draw, edges: list[float], values: list[float]) -> Sections:
    """u = f(s) cos(κt + 1), harmonic in each layer, with u and its flux continuous."""
    (s, t, *_), rate = draw.frame(draw.random.random() < 0.5), float(draw.random.uniform(1, 4))
    value, flux, pieces = 1.0, float(draw.random.uniform(0.5, 2)) * min(values[0], values[-1]), []
    for start, stop, a in zip([edges[0], *edges], [*edges, edges[-1]], values):
        phase, across = f"({rate}*({s} - {start}))", rate * (stop - start)
        pieces.append(f"{value}*cosh{phase} + {flux / a}*sinh{phase}")
        value, flux = (
            float(value * np.cosh(across) + flux / a * np.sinh(across)),
            float(a * value * np.sinh(across) + flux * np.cosh(across)),
        )

    def chosen(parts: list[Any]) -> str:
        text = str(parts[-1])
        for edge, part in reversed(list(zip(edges, parts))):
            text = f"where({s} < {edge}, {part}, {text})"
        return text

    return _held(draw, f"{chosen(pieces)}*cos({rate}*{t} + 1)", diffusion=chosen(values))


def jump(draw: Draw) -> Sections:
    """Two media with a contrast of up to 10,000; the plane between them is oblique in half."""
    return _layers(
        draw, [0.0], [1.0, draw.log_uniform(2, 1e4) ** float(draw.random.choice([-1, 1]))]
    )


def film(draw: Draw) -> Sections:
    """A barrier or a conductor, 0.0005 to 0.02 thick, that is about as strong as all the rest."""
    thickness = draw.log_uniform(5e-4, 2e-2)
    contrast = (draw.log_uniform(0.3, 10) / thickness) ** float(draw.random.choice([-1, 1]))
    return _layers(draw, [0.0, thickness], [1.0, contrast, 1.0])


def inclusion(draw: Draw) -> Sections:
    """A disc or a ball in a uniform gradient."""
    frame, size = draw.frame(False), draw.dimension
    squared, radius = (
        "(" + " + ".join(f"{one}^2" for one in frame) + ")",
        draw.log_uniform(0.05, 0.28),
    )
    a = draw.log_uniform(2, 1e3) ** float(draw.random.choice([-1, 1]))
    inside, dipole = f"{squared} < {radius**2}", (1 - a) / (a + size - 1)
    u = f"{frame[0]}*(1 + {dipole}*where({inside}, 1, ({radius**2}/{squared})^{size / 2}))"
    return _held(draw, u, diffusion=f"where({inside}, {a}, 1)")


def corner(draw: Draw) -> Sections:
    """Four quadrants of two media, which meet on a cell's corner (Kellogg's solution)."""
    contrast = draw.log_uniform(2, 30)
    power = float(4 / np.pi * np.arctan(contrast**-0.5))
    angle = "atan2(y - 0.5, x - 0.5)"
    even, odd = (float(f(power * np.pi / 4)) for f in (np.cos, np.sin))
    parts = [
        f"cos({power}*({angle} - pi/4))/{even}",
        f"-sin({power}*({angle} - 3*pi/4))/{odd}",
        f"-cos({power}*({angle} + 3*pi/4))/{even}",
        f"sin({power}*({angle} + pi/4))/{odd}",
    ]
    around = "where(y >= 0.5, where(x > 0.5, {}, {}), where(x < 0.5, {}, {}))".format(*parts)
    u = f"((x - 0.5)^2 + (y - 0.5)^2)^{power / 2}*{around}"
    sections = _held(draw, u, diffusion=f"where((x > 0.5) == (y > 0.5), {contrast}, 1)")
    grid = sections["discretization"]
    grid["cells"] = [count + count % 2 for count in grid["cells"]]
    return sections


def peak(draw: Draw) -> Sections:
    """A unit source 0.001 to 0.1 wide."""
    width = draw.log_uniform(1e-3, 0.1)
    r2 = f"({draw.squared_distance()} + {width**2})"
    if draw.dimension == 2:
        return _held(draw, f"-log({r2})/(4*pi)", source=f"{width**2}/(pi*{r2}^2)")
    return _held(draw, f"1/(4*pi*sqrt({r2}))", source=f"{3 * width**2}/(4*pi*{r2}^2.5)")


def _for_waves(draw: Draw, sections: Sections, wavenumber: float) -> Sections:
    """With 3 to 12 points a wavelength; finite differences get three times as many."""
    grid, points = sections["discretization"], draw.random.uniform(3, 12)
    across = points * wavenumber / (2 * np.pi)
    count = 3 * across if draw.method == "fd" else across / (grid["order"] - 1)
    grid["cells"] = [max(round(count), 1)] * draw.dimension
    return sections


def _wavenumber(draw: Draw) -> float:
    wavelengths = (3, 12) if draw.dimension == 2 else (1.2, 2.5)
    return 2 * np.pi * float(draw.random.uniform(*wavelengths)) / (2 if draw.method == "fd" else 1)


def _open_at_xmax(draw: Draw, sections: Sections, k: float, slope: str) -> Sections:
    u = sections["equation"]["exact"]
    sections["boundary"]["xmax"] = {
        "robin": {"alpha": f"-1j*{k}", "value": f"{slope} - 1j*{k}*{u}"}
    }
    return _for_waves(draw, sections, k)


def wave(draw: Draw) -> Sections:
    """A plane wave in any direction, in a box with one open side."""
    k, s = _wavenumber(draw), draw.frame(True)[0]
    u = f"exp(1j*{k}*{s})"
    return _open_at_xmax(
        draw, _held(draw, u, wavenumber=k), k, f"1j*{k}*{_slope(s, draw, 'x')}*{u}"
    )


def refraction(draw: Draw) -> Sections:
    """A wave that meets a slower medium, whose edge is oblique in half."""
    k, (s, t, *_) = _wavenumber(draw), draw.frame(draw.random.random() < 0.5)
    fast = k / float(draw.random.uniform(1.2, 2))
    along = fast * float(draw.random.uniform(0, 0.8))
    p, q = ((one**2 - along**2) ** 0.5 for one in (fast, k))
    back, on = f"{(p - q) / (p + q)}*exp(-1j*{p}*{s})", f"{2 * p / (p + q)}*exp(1j*{q}*{s})"
    u = f"where({s} < 0, exp(1j*{p}*{s}) + {back}, {on})*exp(1j*{along}*{t})"
    by_s = f"where({s} < 0, {p}*(exp(1j*{p}*{s}) - {back}), {q}*{on})*exp(1j*{along}*{t})"
    slope = f"1j*({_slope(s, draw, 'x')}*{by_s} + {along}*{_slope(t, draw, 'x')}*{u})"
    return _open_at_xmax(draw, _held(draw, u, wavenumber=f"where({s} < 0, {fast}, {k})"), k, slope)


def radiation(draw: Draw) -> Sections:
    """A point source between absorbing layers 0.05 to 0.25 thick; for HPS, a mode of a duct."""
    k, centre = _wavenumber(draw), draw.random.uniform(0.3, 0.7, draw.dimension).tolist()
    r = "sqrt(" + " + ".join(f"({x} - {c})^2" for x, c in zip(draw.axes, centre)) + ")"
    u = f"0.25j*hankel1(0, {k}*{r})" if draw.dimension == 2 else f"exp(1j*{k}*{r})/(4*pi*{r})"
    sections, layer = _held(draw, u, wavenumber=k), {"absorbing": draw.log_uniform(0.05, 0.25)}
    if draw.method == "hps":
        sections["boundary"] = {"xmin": {"dirichlet": u}, "xmax": layer}
        mode = "*".join(f"sin(pi*{x})" for x in draw.axes[1:])
        u = f"{mode}*exp(1j*sqrt({k}^2 - {draw.dimension - 1}*pi^2)*x)"
        sections["equation"]["exact"] = sections["boundary"]["xmin"]["dirichlet"] = u
    else:
        sections["equation"]["source"], sections["boundary"] = {"point": centre}, {"default": layer}
    return _for_waves(draw, sections, k)


def _stepped(draw: Draw, sections: Sections, most: int) -> Sections:
    scheme, steps = (
        str(draw.random.choice(["imex-bdf2", "imex-euler"])),
        draw.random.integers(4, most),
    )
    time = {"initial": sections["equation"]["exact"], "end": 1, "step": 1 / int(steps)}
    return sections | {"time": time | {"scheme": scheme}}


def diffusing(draw: Draw) -> Sections:
    """A wave that drifts and decays, or grows."""
    s, p = draw.frame(True)[0], float(draw.random.uniform(3, 10))
    a, speed, growth = draw.random.uniform([0.01, 0, 0], [0.05, 0.15, 2]).tolist()
    u = f"exp({growth - a * p * p}*t)*sin({p}*({s} - {speed}*t))"
    along = [f"{speed}*{_slope(s, draw, axis)}" for axis in draw.axes]
    return _stepped(draw, _held(draw, u, diffusion=a, reaction=-growth, convection=along), 40)


def pulse(draw: Draw) -> Sections:
    """A source that is on for 0.003 to 0.3 of the time."""
    start, length = float(draw.random.uniform(0.1, 0.6)), draw.log_uniform(0.003, 0.3)
    mode, rate = "*".join(f"sin(pi*{x})" for x in draw.axes), 0.1 * draw.dimension * np.pi**2
    first, last = (f"exp(-{rate}*max(t - {when}, 0))" for when in (start, start + length))
    source = f"{mode}*({start} < t < {start + length})"
    return _stepped(
        draw, _held(draw, f"{mode}*({last} - {first})/{rate}", diffusion=0.1, source=source), 60
    )


FAMILIES: list[Callable[[Draw], Sections]] = [
    *(smooth, jump, film, inclusion, corner, peak),
    *(wave, refraction, radiation, diffusing, pulse),
]
