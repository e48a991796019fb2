"""Jumps, films and peaks between the nodes, point sources, and fluxes that balance."""

import numpy as np
import pytest
from scipy.special import spherical_jn, spherical_yn

import slabmpi
from tests.problems import FACES, grid, mixed, solve, unit_box, warnings
from tests.ranks import on_three_ranks

GRIDS = {
    "mixed-2d": mixed([4, 4], 8),
    "mixed-3d": mixed([4, 2, 2], 6),
    "fd-2d": grid([16, 12]),
    "fd-3d": grid([8, 6, 6]),
}
THROUGH = {"default": {"neumann": 0}, "xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}}
on_each_grid = pytest.mark.parametrize("chosen", GRIDS.values(), ids=GRIDS)


def on(chosen, **sections):
    sections.setdefault("domain", unit_box(len(chosen["cells"])))
    return solve(discretization=chosen, solver={"tolerance": 1e-11}, **sections)


def at(chosen, x):
    return [[x, 0.4, 0.3][: len(chosen["cells"])]]


def total_flux(solution):
    return sum(solution.flux(face) for face in FACES[: 2 * solution.problem.dimension])


@on_each_grid
@pytest.mark.parametrize(
    ("diffusion", "resistance"),
    [
        ("where(x < 0.37, 1000, 1)", 0.63037),
        ("where(abs(x - 0.533) < 0.001, 1e-4, 1)", 20.998),
        (lambda x, *_: np.where(abs(x - 0.533) < 0.001, 1e-4, 1), 20.998),
        ("1/(1 + 1e4*exp(-((x - 0.533)/1e-3)^2))", 1 + 10 * np.pi**0.5),
    ],
    ids=["jump", "film", "function", "smooth film"],
)
def test_layers_in_series(chosen, diffusion, resistance):
    solution = on(chosen, equation={"diffusion": diffusion}, boundary=THROUGH)
    assert solution(at(chosen, 0.875)) == pytest.approx(0.125 / resistance, rel=1e-4)
    assert solution.flux("xmin") == pytest.approx(1 / resistance, rel=1e-4)
    assert solution.report["fluxes"]["xmax"] == pytest.approx(-solution.flux("xmin"), rel=1e-8)


@on_each_grid
@pytest.mark.parametrize(("film", "conductance"), [(1e4, 20.998), (1e-4, 0.9980002)])
def test_layers_in_parallel(chosen, film, conductance):
    diffusion = f"where(abs(y - 0.533) < 0.001, {film}, 1)"
    solution = on(chosen, equation={"diffusion": diffusion}, boundary=THROUGH)
    assert solution.flux("xmin") == pytest.approx(conductance, rel=1e-8)


@pytest.mark.parametrize("step", ["tanh", "erf"])
def test_a_film_between_two_steep_steps_at_a_high_order(step):
    film = f"{step}((x - 0.4132)/1e-4) - {step}((x - 0.4142)/1e-4)"
    equation = {"diffusion": f"1/(1 + 5e3*({film}))"}
    solution = on(mixed([4, 2], 14), equation=equation, boundary=THROUGH)
    assert solution.flux("xmin") == pytest.approx(1 / 11, rel=1e-4)


@pytest.mark.parametrize("order", [8, 12, 24])
def test_a_peak_counts_at_any_order(order):
    source = "1e9*exp(-1e9*((x - 0.4137)^2 + (y - 0.31)^2))"
    solution = on(mixed([2, 2], order), equation={"source": source})
    assert total_flux(solution) == pytest.approx(-np.pi, rel=1e-5)


def test_a_film_in_map_coordinates_far_from_the_origin():
    solution = on(
        mixed([4, 2], 8),
        domain={"bounds": [[5e6, 5e6 + 50], [0, 50]]},
        equation={"diffusion": "where(abs(x - 5000020.685) < 0.025, 1e-4, 1)"},
        boundary=THROUGH,
    )
    assert solution.flux("xmin") == pytest.approx(1 / 10.999, rel=1e-4)


def test_a_film_that_only_a_map_makes_straight():
    ring = {"bounds": [[0, "2*pi"], [1, 2]], "periodic": ["x"], "map": ["s2*cos(s1)", "s2*sin(s1)"]}
    solution = on(
        mixed([8, 4], 8),
        domain=ring,
        equation={"diffusion": "where(abs(sqrt(x^2 + y^2) - 1.4137) < 0.005, 1e-4, 1)"},
        boundary={"ymax": {"dirichlet": 1}},
    )
    resistance = np.log(2) + (1e4 - 1) * np.log(1.4187 / 1.4087)
    assert solution.flux("ymax") == pytest.approx(2 * np.pi / resistance, rel=1e-2)


def test_a_reaction_without_an_integral_beside_a_held_face():
    solution = on(
        mixed([4, 4], 10),
        equation={"reaction": "2/x^2", "exact": "x^2*(1 + y)"},
        boundary={"default": {"dirichlet": "x^2*(1 + y)"}},
    )
    assert solution.error()["relative_l2"] < 1e-8


def test_an_oblique_barrier():
    across = "(0.8*x + 0.6*y - 0.7)"
    film = f"abs({across}) < 0.001"
    u = f"{across} + 999*min(max({across} + 0.001, 0), 0.002)"
    barrier = on(
        mixed([8, 8], 10),
        equation={"diffusion": f"where({film}, 1e-3, 1)"},
        boundary={"default": {"dirichlet": u}},
    )
    assert barrier([[0.15, 0.2], [0.85, 0.8]]) == pytest.approx([-0.46, 2.458], abs=0.02)


@on_each_grid
@pytest.mark.parametrize("contrast", [1e3, 1e6])
def test_an_oblique_conducting_film(chosen, contrast):
    diffusion = f"where(abs(y - 0.31 - 0.4*x) < 0.001, {contrast}, 1)"
    solution = on(chosen, equation={"diffusion": diffusion}, boundary=THROUGH)
    # A wire in parallel with the rest, since u is linear in both.
    assert solution.flux("xmin") == pytest.approx(1 + contrast * 0.002 / 1.16, rel=0.15)


@on_each_grid
def test_a_narrow_inlet_and_a_narrow_heat_exchanger(chosen):
    slit = "100*(abs(y - 0.37) < 0.005)"
    domain = {"bounds": [[0, 4], [0, 1], [0, 1]][: len(chosen["cells"])]}
    boundary = THROUGH | {"xmin": {"neumann": slit}}
    assert on(chosen, domain=domain, boundary=boundary)(at(chosen, 3)) == pytest.approx(1, 1e-3)
    # So weak that u is nearly uniform on the face.
    boundary = THROUGH | {"xmin": {"robin": {"alpha": f"0.01*{slit}", "value": f"0.01*{slit}"}}}
    assert on(chosen, domain=domain, boundary=boundary).flux("xmin") == pytest.approx(1 / 104, 0.02)


@on_each_grid
def test_a_narrow_pulse_in_the_boundary_values(chosen):
    domain = {"bounds": [[0, 4], [0, 1], [0, 1]][: len(chosen["cells"])]}
    boundary = THROUGH | {"xmin": {"dirichlet": "100*(abs(y - 0.37) < 0.005)"}}
    assert on(chosen, domain=domain, boundary=boundary).flux("xmax") == pytest.approx(-0.25, 1e-8)


@on_each_grid
def test_a_thin_sheet_of_reaction(chosen):
    solution = on(
        chosen,
        equation={"reaction": "5e3*(abs(x - 0.533) < 1e-4)"},
        boundary=THROUGH | {"xmax": {"neumann": 0}},
    )
    assert solution.flux("xmin") == pytest.approx(1 / 1.533, rel=0.02)


@pytest.mark.parametrize(
    ("chosen", "bound"),
    [(mixed([4, 4], 10), 1e-5), (mixed([3, 3, 3], 8), 1e-3), (grid([40, 40]), 1e-3)],
)
@pytest.mark.parametrize("centre", [(0.43, 0.41, 0.38), (0.5, 0.25, 1 / 3), None])
def test_a_point_source_in_a_cell_or_on_a_corner_and_a_narrow_peak(chosen, bound, centre):
    dimension = len(chosen["cells"])
    point = (centre or (0.43, 0.41, 0.38))[:dimension]
    r2 = "(" + " + ".join(f"({x} - {c})^2" for x, c in zip("xyz", point)) + ")"
    peak = f"(2 - 1j)*exp(-{r2}/1e-6)/(pi*1e-6)^{dimension / 2}"
    u = f"-(2 - 1j)*log({r2})/(4*pi)" if dimension == 2 else f"(2 - 1j)/(4*pi*sqrt({r2}))"
    source = {"point": point, "strength": "2 - 1j"} if centre else peak
    solution = on(chosen, equation={"source": source}, boundary={"default": {"dirichlet": u}})
    probe = np.array([0.9, 0.85, 0.8][:dimension])
    r = np.linalg.norm(probe - point)
    expected = -np.log(r) / (2 * np.pi) if dimension == 2 else 1 / (4 * np.pi * r)
    assert solution([probe]) == pytest.approx((2 - 1j) * expected, rel=bound)
    assert total_flux(solution) == pytest.approx(-2 + 1j, rel=1e-4 if centre is None else 1e-9)


def test_a_point_source_under_a_map_on_a_periodic_seam():
    solution = on(
        mixed([8, 4], 10),
        domain={
            "bounds": [[0, "2*pi"], [1, 2]],
            "periodic": ["x"],
            "map": ["s2*cos(s1)", "s2*sin(s1)"],
        },
        equation={"source": {"point": [1.4, 0]}},
    )
    assert solution.flux("ymax") == pytest.approx(-np.log(1.4) / np.log(2), rel=1e-7)


def test_points_where_they_mean_nothing():
    with pytest.raises(slabmpi.InputError, match=r"source.*\(0.3, 0\) lies on ymin"):
        on(GRIDS["mixed-2d"], equation={"source": {"point": [0.3, 0]}})
    solution = on(
        GRIDS["mixed-2d"],
        equation={"wavenumber": 5, "source": {"point": [0.9, 0.5]}},
        boundary={"default": {"absorbing": 0.25}},
        output={"probes": [[0.5, 0.1]]},
    )
    assert "point source at (x, y) = (0.9, 0.5) lies inside" in warnings(solution)
    assert "probe at (x, y) = (0.5, 0.1) lies inside" in warnings(solution)


@pytest.mark.slow_except(
    "periodic0-mixed-2d",
    "periodic0-fd-2d",
    "periodic1-mixed-3d",
    "periodic1-fd-2d",
    "periodic2-mixed-2d",
    "periodic2-fd-3d",
)
@on_each_grid
@pytest.mark.parametrize("periodic", [[], ["x"], ["y"]])
def test_fluxes_sum_to_the_source_across_jumps(chosen, periodic):
    dimension, a = len(chosen["cells"]), "where(x + 0.3*y < 0.6, 100, 1)"
    tensor = [[a if i == j else f"0.3*{a}" for j in range(dimension)] for i in range(dimension)]
    faces = {"xmin": {"robin": {"alpha": "2 + (y > 0.3)", "value": 1}}, "ymax": {"neumann": "x"}}
    solution = on(
        chosen,
        domain=unit_box(dimension) | {"periodic": periodic},
        equation={"diffusion": tensor, "source": "3*(x < 0.3)*(y > 0.55)"},
        boundary={face: given for face, given in faces.items() if face[0] not in periodic},
    )
    assert total_flux(solution) == pytest.approx(-3 * 0.3 * 0.45, rel=1e-8)


@on_each_grid
def test_each_face_gets_its_own_flux_where_held_faces_meet(chosen):
    dimension = len(chosen["cells"])
    tensor = [row[:dimension] for row in [[2, 0.5, 0], [0.2, 1, 0], [0, 0, 1]][:dimension]]
    solution = on(
        chosen, equation={"diffusion": tensor}, boundary={"default": {"dirichlet": "x + 3*y"}}
    )
    fluxes = [solution.flux(face) for face in FACES[:4]]
    assert fluxes == pytest.approx([-3.5, 3.5, -3.2, 3.2], rel=1e-8)


@pytest.mark.parametrize("name", ["mixed-2d", "fd-2d"])
def test_on_one_rank_fluxes_survive_the_file(name, tmp_path):
    sources = {"each_point": [[0.3, 0.4], [0.6, 0.2]]}
    solution = on(GRIDS[name], equation={"diffusion": "where(x < 0.1, 1000, 1)", "source": sources})
    solution.save(tmp_path / "u.h5")
    assert total_flux(slabmpi.read(tmp_path / "u.h5")) == pytest.approx([-1, -1], rel=1e-9)
    assert slabmpi.read(tmp_path / "u.h5", source=1).flux("ymin") == solution.flux("ymin")[1]


@on_each_grid
def test_a_narrow_initial_value_and_a_point_source_in_time_keep_their_heat(chosen):
    source = {"point": at(chosen, 0.5)[0], "strength": "2*t"}
    solution = on(
        chosen,
        equation={"source": source},
        boundary={"default": {"neumann": 0}},
        time={
            "initial": "500*(abs(x - 0.533) < 0.001)",
            "end": 1,
            "step": 0.25,
            "scheme": "imex-euler",
        },
    )
    assert solution.integral() == pytest.approx(1 + 1.25, rel=1e-8)


@pytest.mark.parametrize("cells", [[12, 12], [6, 6, 4]])
def test_finite_differences_do_not_depend_on_the_slabs(cells):
    corner, nodes = "(x < 0.5)*(y < 0.5)", [[x, 0.5, 0.5][: len(cells)] for x in (1 / 3, 0.5)]
    data = {"source": corner, "diffusion": f"1 + 9*{corner}", "reaction": f"20*{corner}"}
    data["convection"] = [f"3*{corner}"] * len(cells)
    boundary = {"ymin": {"dirichlet": "x > 0.5"}, "ymax": {"neumann": "0.3 < x < 0.5"}}
    one, *others = (
        on(grid(cells, 2, n), equation=data, boundary=boundary)(nodes) for n in (1, 2, 3)
    )
    np.testing.assert_allclose(others, [one, one], rtol=1e-9)


def test_a_contact_between_the_nodes_draws_a_warning():
    contact = {"alpha": "abs(y - 0.37) < 0.002", "beta": "abs(y - 0.37) >= 0.002", "value": 0}
    solution = on(GRIDS["mixed-2d"], boundary={"xmin": {"robin": contact}}, equation={"source": 1})
    assert "beta = 0 on a part" in warnings(solution)


def test_a_ball_of_glass_against_its_series():
    k, inside, radius, probe = 4.0, 6.0, 0.3, np.array([0.45, 0.1, 0.05])
    r, orders = np.linalg.norm(probe), np.arange(12)

    def hankel(x, slope=False):
        return spherical_jn(orders, x, slope) + 1j * spherical_yn(orders, x, slope)

    j, slope = (
        spherical_jn(orders, inside * radius),
        inside * spherical_jn(orders, inside * radius, True),
    )
    amplitudes = slope * spherical_jn(orders, k * radius) - j * k * spherical_jn(
        orders, k * radius, True
    )
    amplitudes = amplitudes / (j * k * hankel(k * radius, True) - slope * hankel(k * radius))
    terms = 1j**orders * (2 * orders + 1) * amplitudes * hankel(k * r)
    scattered = np.polynomial.legendre.legval(probe[0] / r, terms)
    ball = "x^2 + y^2 + z^2 < 0.09"
    solution = solve(
        domain={"bounds": [[-1, 1], [0, 1], [0, 1]]},
        equation={"wavenumber": f"where({ball}, 6, 4)", "source": f"20*({ball})*exp(4j*x)"},
        boundary={"default": {"absorbing": 0.5}, "ymin": {"neumann": 0}, "zmin": {"neumann": 0}},
        discretization=mixed([4, 2, 2], 9),
    )
    assert solution([probe]) == pytest.approx(scattered, rel=0.01)


@pytest.mark.slow
def test_some_of_this_on_three_ranks():
    on_three_ranks(__file__, select="2d or slabs or seam")
