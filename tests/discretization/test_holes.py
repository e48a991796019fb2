"""Domains from which `exclude` takes cells away."""

import h5py
import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

import slabmpi
from tests.discretization.test_unequal_cells import METHODS, settings
from tests.problems import Wave, error, mixed, solve, unit_box, warnings
from tests.ranks import on_three_ranks
from tests.test_factorization import check_adjoint, factorized

INSULATED = {"neumann": 0}
THROUGH = {"default": INSULATED, "xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}}
SQUARE = "(0.25 < x < 0.75)*(0.25 < y < 0.5)"


def cells(method, dimension=2, slabs=4, fine=32, order=10):
    return settings(method, [fine if method == "fd" else 4] * dimension, order, slabs)


def test_the_l_shape_on_graded_cells():
    half = [0.2**k for k in range(7, -1, -1)]
    edges = [*(-x for x in reversed(half)), 0, *half]
    exact = "(x^2 + y^2)^(1/3)*sin(2/3*(atan2(-x - y, y - x) + 3*pi/4))"
    solution = solve(
        domain={"bounds": [[-1, 1]] * 2, "exclude": "(x > 0)*(y < 0)"},
        equation={"exact": exact},
        boundary={"default": {"dirichlet": exact}, "excluded": {"dirichlet": 0}},
        discretization=mixed([edges, edges], 12),
    )
    angles, radii = np.linspace(0, 1.5 * np.pi, 7), np.array([[0.01], [0.3], [0.9]])
    points = np.stack([radii * np.cos(angles), radii * np.sin(angles)], -1).reshape(-1, 2)
    expected = radii ** (2 / 3) * np.sin(2 * angles / 3)
    assert solution(points) == pytest.approx(expected.ravel(), abs=1e-7)
    assert solution.flux("excluded") == pytest.approx(-2, 1e-6)
    assert solution.report["discretization_error"] < 1e-6
    assert not warnings(solution)


def around_a_hole(wave, kind, discretization):
    """The wave's own flux, on the faces of a box in the middle."""
    low, high = (np.array(wave.bounds) @ shares for shares in ([0.75, 0.25], [0.5, 0.5]))

    def inside(*x):
        return np.all([(a < at) & (at < b) for a, at, b in zip(low, x, high)], axis=0)

    def flux(*x):
        found = 0
        for axis, name in enumerate("xyz"[: len(x)]):
            found = np.where(np.isclose(x[axis], low[axis]), wave.flux(f"{name}max")(*x), found)
            found = np.where(np.isclose(x[axis], high[axis]), wave.flux(f"{name}min")(*x), found)
        return found

    sections = wave.sections([1], kinds={"ymin": "neumann"}) | {"discretization": discretization}
    sections["domain"]["exclude"] = inside
    sections["boundary"]["excluded"] = {
        "dirichlet": {"dirichlet": wave.u},
        "robin": {"robin": {"alpha": 2, "value": lambda *x: 2 * wave.u(*x) + flux(*x)}},
    }[kind]
    return sections


@pytest.mark.parametrize("method", ["mixed", "hps"])
@pytest.mark.parametrize("kind", ["dirichlet", "robin"])
@pytest.mark.parametrize(
    ("wave", "order", "bound"),
    [
        (Wave(2, tensor=True), 12, 1e-9),
        (Wave(2, False, False, 1j - 9), 12, 1e-9),
        (Wave(3), 6, 1e-3),
    ],
)
def test_spectral_accuracy_around_a_hole(method, kind, wave, order, bound):
    solution = solve(**around_a_hole(wave, kind, cells(method, wave.dimension, order=order)))
    assert error(solution) < bound
    assert solution.report["discretization_error"] < 10 * bound


@pytest.mark.parametrize("kind", ["dirichlet", "robin"])
def test_finite_differences_keep_their_order(kind):
    wave = Wave(2, tensor=True)
    coarse, fine = (solve(**around_a_hole(wave, kind, cells("fd", fine=n))) for n in (32, 64))
    # One value for the two faces at a corner costs the Robin condition its second order.
    assert error(coarse) / error(fine) > (3.7 if kind == "dirichlet" else 1.9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("slabs", [1, 2, 4])
@pytest.mark.parametrize(
    "condition", [INSULATED, {"dirichlet": 2}, {"robin": {"alpha": 3}}], ids=str
)
def test_a_box_with_its_ends_removed_is_a_smaller_box(method, slabs, condition):
    """So whole slabs and interfaces are empty. The medium is invalid there."""
    equation = {"diffusion": "where(0.25 <= x <= 0.75, 1 + y, 0)"}
    equation["source"] = "where(y <= 0.75, 1 + x, log(0*x))"
    count = 16 if method == "fd" else 4
    cut = solve(
        domain=unit_box(2) | {"exclude": "1 - (0.25 < x < 0.75)*(y < 0.75)"},
        equation=equation,
        boundary={"default": {"dirichlet": 2}, "excluded": condition},
        discretization=settings(method, [count, count], 7, slabs),
        solver={"tolerance": 1e-12},
    )
    whole = solve(
        domain={"bounds": [[0.25, 0.75], [0, 0.75]]},
        equation=equation,
        boundary={"default": condition, "ymin": {"dirichlet": 2}},
        discretization=settings(method, [count // 2, 3 * count // 4], 7),
        solver={"tolerance": 1e-12},
    )
    points = [[0.25, 0.3], [0.75, 0.75], [0.4, 0.7], [0.5, 0.5], [0.74, 0.01]]
    assert cut(points) == pytest.approx(whole(points), 1e-9)
    assert cut.gradient(points[::2]) == pytest.approx(whole.gradient(points[::2]), abs=1e-8)
    assert cut.integral() == pytest.approx(whole.integral(), 1e-9)
    fluxes = cut.report["fluxes"]
    assert fluxes["xmin"] == fluxes["ymax"] == 0
    assert sum(fluxes.values()) == pytest.approx(sum(whole.report["fluxes"].values()), 1e-8)
    if "dirichlet" not in condition:
        assert fluxes["ymin"] == pytest.approx(whole.flux("ymin"), 1e-8)
    ratio = cut.report["discretization_error"] / whole.report["discretization_error"]
    assert 0.5 < ratio < 2


def finite_volumes(pores):
    """The flux through a unit cube of pores, by two-point differences."""
    labels = ndimage.label(pores)[0]
    pores = np.isin(labels, np.setdiff1d(np.union1d(labels[0], labels[-1]), 0))
    numbers, size = np.cumsum(pores).reshape(pores.shape) - 1, len(pores)
    links = sparse.lil_array((pores.sum(),) * 2)
    for axis in range(pores.ndim):
        own, live = np.moveaxis(numbers, axis, 0), np.moveaxis(pores, axis, 0)
        links[own[1:][live[1:] & live[:-1]], own[:-1][live[1:] & live[:-1]]] = 1
    links = (links + links.T).tocsr()
    inlet, outlet = (2 * np.bincount(numbers[k][pores[k]], minlength=pores.sum()) for k in (0, -1))
    u = spsolve((sparse.diags(links.sum(axis=1) + inlet + outlet) - links).tocsc(), inlet)
    return inlet @ (1 - u) * size ** (2 - pores.ndim)


@pytest.mark.parametrize(("shape", "share"), [((40, 40), 0.7), ((14, 14, 14), 0.45)])
def test_a_porous_sample_with_closed_pores(shape, share):
    pores = np.random.default_rng(1).uniform(size=shape) < share
    solution = solve(
        parameters={"pore": {"array": pores, "centering": "cell"}},
        domain=unit_box(len(shape)) | {"exclude": "pore == 0"},
        equation={"diffusion": "pore"},
        boundary=THROUGH,
        discretization=mixed(shape, 3, 5),
    )
    assert finite_volumes(pores) > 0.01
    assert solution.flux("xmin") == pytest.approx(finite_volumes(pores), 1e-7)
    assert "cuts through" not in warnings(solution)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("periodic", [[], ["x"]])
def test_each_floating_piece_has_mean_zero(method, periodic):
    """Three strips: one is held, one has a source of its own, and one has nothing."""
    source = "where(y < 0.3, 0, (y < 0.7)*4*pi^2*cos(2*pi*x))"
    sections = {
        "domain": unit_box(2)
        | {"exclude": "(0.2 < y < 0.4) + (0.6 < y < 0.8)", "periodic": periodic},
        "equation": {"source": source},
        "boundary": {"default": INSULATED, "ymin": {"dirichlet": 5}},
        "discretization": settings(method, [100 if method == "fd" else 4, 10], 10, 4),
    }
    found = solve(**sections)([[0.3, 0.1], [0, 0.5], [0.5, 0.6], [0.3, 0.9]])
    assert found == pytest.approx([5, 1, -1, 0], abs=1e-3 if method == "fd" else 1e-7)
    with pytest.raises(slabmpi.InputError, match=r"incompatible in the piece .* 0\.85\)"):
        solve(**sections | {"equation": {"source": "y > 0.7"}})


@pytest.mark.slow_except("{'neumann': 0}-mixed", "{'neumann': 0}-fd", "{'dirichlet': 1}-hps")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("condition", [INSULATED, {"dirichlet": 1}], ids=str)
def test_a_hole_may_lie_anywhere_in_a_period(method, condition):
    def moved(shift):
        solution = solve(
            parameters={"p": f"sin(pi*(x - {shift}))^2", "q": f"sin(pi*(y - {shift}))^2"},
            domain=unit_box(2) | {"exclude": "(p < 0.146)*(q < 0.146)", "periodic": ["x", "y"]},
            equation={"source": "p - q", "reaction": "1 + p"},
            boundary={"excluded": condition},
            discretization=cells(method, order=6, fine=16),
            solver={"tolerance": 1e-12},
        )
        points = (np.array([[0.125, 0.05], [-0.125, 0], [0.02, -0.125], [0.4, 0.3]]) + shift) % 1
        return [*solution(points), solution.flux("excluded")]

    expected = moved(0.375)
    for shift in (0.125, 0.875):
        assert moved(shift) == pytest.approx(expected, abs=1e-2 if method == "hps" else 1e-9)


@pytest.mark.slow_except("{'neumann': 0}-mixed", "{'dirichlet': 0}-fd")
@pytest.mark.parametrize("method", ["mixed", "fd"])
@pytest.mark.parametrize("condition", [INSULATED, {"dirichlet": 0}], ids=str)
def test_waves_around_an_obstacle_with_either_closure(method, condition):
    sections = {
        "domain": unit_box(2) | {"exclude": "(0.375 < x < 0.625)*(0.375 < y < 0.5)"},
        "equation": {"wavenumber": 20, "source": {"point": [0.4, 0.7]}},
        "boundary": {"default": {"absorbing": 0.25}, "excluded": condition},
        "discretization": settings(method, [48 if method == "fd" else 8] * 2, 8, 8),
    }
    closed, opened = (solve(**sections, solver={"closure": c}) for c in ("dirichlet", "absorbing"))
    points = [[0.6, 0.3], [0.3, 0.5]]
    assert opened(points) == pytest.approx(closed(points), 1e-6)
    assert opened.report["iterations"] < 25
    sections["equation"]["source"]["point"] = points[0]  # reciprocity
    assert solve(**sections)([[0.4, 0.7]])[0] == pytest.approx(closed(points)[0], 1e-2)
    check_adjoint(factorized(sections | {"solver": {"tolerance": 1e-11}}))


@pytest.mark.parametrize("method", METHODS)
def test_a_flow_out_of_a_hole_in_time(method):
    exact = "exp(-t)*sin(3*(x - t))"
    solution = solve(
        domain=unit_box(2) | {"exclude": SQUARE},
        equation={"diffusion": 1 / 9, "convection": [1, 0], "exact": exact},
        boundary={"default": {"dirichlet": exact}, "excluded": {"dirichlet": exact}},
        discretization=cells(method, order=8),
        time={"initial": exact, "end": 0.05, "step": 0.002},
    )
    assert error(solution) < (2e-4 if method == "fd" else 2e-5)


@pytest.mark.parametrize("method", ["mixed", "fd"])
@pytest.mark.parametrize("point", [[0.25, 0.25], [0.5, 0.5], [0.3, 0.25]])
def test_a_source_on_a_bared_face_keeps_its_strength(method, point):
    sections = {
        "domain": unit_box(2) | {"exclude": SQUARE},
        "discretization": cells(method, order=5),
    }
    sections["equation"] = {"source": {"point": point}}
    assert sum(solve(**sections).report["fluxes"].values()) == pytest.approx(-1)
    with pytest.raises(slabmpi.InputError, match="where u is given"):
        solve(**sections, boundary={"excluded": {"dirichlet": 0}})


@pytest.mark.slow
def test_a_thin_duct_costs_a_fraction_of_its_box():
    sections = {"boundary": THROUGH, "discretization": cells("fd", 3, slabs=16, fine=48)}
    sections |= {"equation": {"source": "(y - 0.125)*z"}, "solver": {"operator": "matrix-free"}}
    box = solve(domain=unit_box(3), **sections)
    duct = solve(domain=unit_box(3) | {"exclude": "(y > 0.25) + (z > 0.25)"}, **sections)
    assert duct.flux("xmin") == pytest.approx(1 / 16, 1e-7)
    assert duct.report["bytes"]["factors"] < 0.25 * box.report["bytes"]["factors"]
    assert duct.report["iterations"] <= box.report["iterations"] + 2


@pytest.mark.parametrize("method", METHODS)
def test_one_rank_writes_and_reads_the_holes(method, tmp_path):
    solution = solve(
        domain=unit_box(2) | {"exclude": lambda x, y: (abs(x - 0.5) < 0.25) & (y > 0.5)},
        boundary=THROUGH | {"excluded": {"dirichlet": [0.2, 0.9]}},
        discretization=cells(method, fine=8, order=5),
    )
    solution.save(tmp_path / "u.h5")
    with h5py.File(tmp_path / "u.h5") as file:
        x, y = np.ix_(file["x"], file["y"])
        assert (np.isnan(file["u"][1]) == (abs(x - 0.5) < 0.249) & (y > 0.501)).all()
    points = [[0.25, 0.7], [0.5, 0.5], [0.1, 0.2], [0.5, 0.7], [2, 2]]
    stored = slabmpi.read(tmp_path / "u.h5", source=1)
    assert stored.contains(points).tolist() == [True, True, True, False, False]
    assert stored(points[:3]) == pytest.approx([0.9, 0.9, solution(points[:3])[1, 2]])
    assert stored.flux("excluded") == pytest.approx(solution.flux("excluded")[1])
    assert stored.integral(lambda u, x, y: 1 + 0 * u) == pytest.approx(0.75)
    with pytest.raises(slabmpi.InputError, match=r"domain\.exclude removes"):
        stored(points[3:4])


def test_one_rank_refuses_a_checkpoint_with_other_holes(tmp_path):
    def start(exclude):
        domain = unit_box(2) | {"exclude": exclude}
        problem = slabmpi.Problem(
            domain=domain, equation={"source": 1}, discretization=cells("mixed")
        )
        with slabmpi.Solver(problem, checkpoint=tmp_path) as solver:
            return solver.solve().integral()

    assert start(SQUARE) == pytest.approx(start(SQUARE), 1e-10)
    with pytest.raises(slabmpi.InputError, match="another operator"):
        start("(0.25 < x < 0.75)*(0.5 < y < 0.75)")


def test_new_data_leave_the_holes_alone_unless_they_are_named():
    problem = slabmpi.Problem(
        domain=unit_box(2) | {"exclude": SQUARE}, discretization=cells("mixed")
    )
    with slabmpi.Solver(problem) as solver:
        assert solver.solve(boundary=3)([[0.5, 0.5]]) == pytest.approx(3)
        assert solver.solve(boundary={"excluded": 2}).flux("excluded") == pytest.approx(3)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"domain": unit_box(2) | {"exclude": 1}}, "every cell"),
        ({"domain": unit_box(2) | {"exclude": "t"}}, "uses t"),
        ({"domain": unit_box(2), "boundary": {"excluded": INSULATED}}, "no domain.exclude"),
        ({"boundary": {"excluded": {"absorbing": 0.1}}}, "impedance"),
        ({"output": {"probes": [[0.5, 0.3]]}}, "domain.exclude removes"),
        ({"equation": {"source": {"point": [0.5, 0.3]}}}, "domain.exclude removes"),
    ],
)
def test_what_makes_no_sense_is_refused(sections, message):
    usual = {"domain": unit_box(2) | {"exclude": SQUARE}, "discretization": cells("mixed")}
    with pytest.raises(slabmpi.InputError, match=message):
        slabmpi.Problem(**usual | sections)


def test_a_sample_on_three_ranks():
    on_three_ranks(__file__, select="l_shape")


@pytest.mark.slow
def test_all_of_this_on_three_ranks():
    on_three_ranks(__file__, select="not spectral_accuracy and not sense")


@pytest.mark.parametrize("method", METHODS)
def test_one_rank_resumes_although_some_slabs_have_no_hole(tmp_path, method):
    def solved(exclude):
        domain = unit_box(2) | {"exclude": exclude}
        problem = slabmpi.Problem(domain=domain, boundary=THROUGH, discretization=cells(method))
        with slabmpi.Solver(problem, checkpoint=tmp_path) as solver:
            return solver.solve().flux("xmin")

    assert solved("(x > 0.75)*(y > 0.5)") == pytest.approx(solved("(x > 0.75)*(y > 0.5)"), 1e-7)
    with pytest.raises(slabmpi.InputError, match="another operator"):
        solved("(x > 0.75)*(y > 0.75)")
