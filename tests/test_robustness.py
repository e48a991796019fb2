"""Resonances, units and degenerate input: the right answer or a clear failure, on 1 and 3 ranks."""

import numpy as np
import pytest

import slabmpi
from tests.problems import Wave, error, grid, solve, warnings
from tests.ranks import on_three_ranks

DISTANCES = [0, 1e-10, 1e-6]


def plane_wave(wavenumber, cells, order, slabs, xmax=None, **solver):
    wave = "cos(k*(0.6*x + 0.8*y) + 0.3)"
    return solve(
        parameters={"k": wavenumber},
        domain={"bounds": [[0, 0.875], [0, 0.7]]},
        equation={"wavenumber": "k", "exact": wave},
        boundary={"default": {"dirichlet": wave}, "xmax": xmax or {"dirichlet": wave}},
        discretization=grid(cells, order, slabs),
        solver=solver,
    )


@pytest.mark.parametrize("distance", DISTANCES)
@pytest.mark.parametrize("cells", [[7, 4], [14, 5]])
def test_a_resonant_double_slab(distance, cells):
    solution = plane_wave(np.pi * np.sqrt(16 + 1 / 0.49) + distance, cells, 14, 7)
    assert error(solution) < 1e-7
    assert "interfaces were moved" in warnings(solution)


@pytest.mark.parametrize("distance", DISTANCES)
@pytest.mark.parametrize(("operator", "factors"), [("hbs", "drop"), ("matrix-free", "keep")])
def test_a_resonant_single_slab(distance, operator, factors):
    wavenumber = np.pi * np.sqrt(64 + 1 / 0.49) + distance
    flux = {"neumann": "-0.6*k*sin(k*(0.6*x + 0.8*y) + 0.3)"}  # or the whole box resonates too
    solution = plane_wave(wavenumber, [14, 6], 16, 7, flux, operator=operator, factors=factors)
    assert error(solution) < 1e-7


@pytest.mark.parametrize("distance", DISTANCES)
def test_a_resonant_single_slab_whose_double_slabs_are_fine(distance):
    solution = plane_wave(np.pi * np.sqrt(16 + 1 / 0.49) + distance, [7, 4], 14, 5)
    assert error(solution) < 1e-7
    assert "slab 2 cells wide" in warnings(solution)
    assert "digits" not in warnings(solution)


@pytest.mark.parametrize("distance", DISTANCES)
def test_a_resonant_cell(distance):
    wavenumber = np.pi * np.hypot(5 / 0.875, 3 / 0.7) * (1 + distance)
    # The cells of a uniform grid resonate with the whole box, unless a face lets waves out.
    wave = "exp(1j*k*(0.6*x + 0.8*y))"
    solution = solve(
        parameters={"k": wavenumber},
        domain={"bounds": [[0, 0.875], [0, 0.7]]},
        equation={"wavenumber": "k", "exact": wave},
        boundary={
            "default": {"dirichlet": wave},
            "ymax": {"robin": {"alpha": "-1j*k", "value": f"-0.2j*k*{wave}"}},
        },
        discretization=grid([5, 3], 18, 5),
    )
    assert error(solution) < 1e-7
    assert distance > 1e-8 or "resonance of a cell" in warnings(solution)


@pytest.mark.parametrize("distance", DISTANCES)
def test_a_resonant_sub_box(distance):
    solution = plane_wave(np.pi * np.hypot(4, 8 / (3 * 0.7)) + distance, [14, 8], 14, 2)
    assert error(solution) < 1e-7


def discrete_eigenvalue(waves, cells):
    sizes = zip(waves, cells, (0.875, 0.7), strict=True)
    return sum((2 * n / length * np.sin(m * np.pi / (2 * n))) ** 2 for m, n, length in sizes)


def test_a_resonant_double_slab_of_finite_differences():
    wavenumber = np.sqrt(discrete_eigenvalue((3.5, 1), (28, 30)))
    solution, whole = (plane_wave(wavenumber, [28, 30], 2, slabs) for slabs in (7, 1))
    assert "interfaces were moved" in warnings(solution)
    assert solution([[0.3, 0.2], [0.7, 0.6]]) == pytest.approx(
        whole([[0.3, 0.2], [0.7, 0.6]]), 1e-7
    )


@pytest.mark.parametrize("slabs", [1, 2, 5])
@pytest.mark.parametrize("source", [1, "x - 0.4375"])  # the second does not excite the mode
@pytest.mark.parametrize(
    "solver", [{}, {"method": "direct"}, {"coarse": "none"}, {"factors": "drop"}]
)
def test_a_resonance_of_the_whole_problem(slabs, source, solver):
    with pytest.raises(slabmpi.SolveError, match="resonance") as failure:
        solve(
            domain={"bounds": [[0, 0.875], [0, 0.7]]},
            equation={"reaction": -discrete_eigenvalue((1, 1), (20, 16)), "source": source},
            discretization=grid([20, 16], 2, slabs),
            solver=solver,
        )
    assert failure.value.report["converged"] is False


@pytest.mark.parametrize("slabs", [2, 7])
def test_near_a_resonance_of_the_whole_problem(slabs):
    solution = plane_wave(np.pi * np.hypot(1 / 0.875, 2 / 0.7) * (1 + 1e-7), [7, 4], 14, slabs)
    assert error(solution) < 1e-4
    assert "close to a resonance" in warnings(solution)
    assert any(f"about {digits} digits" in warnings(solution) for digits in (6, 7, 8))


@pytest.mark.parametrize(("order", "tolerance"), [(6, 1e-8), (8, 1e-5)])
def test_a_resonance_whose_mode_is_zero_on_all_interfaces(order, tolerance):
    wavenumber = 4 * np.pi * np.hypot(1 / 0.875, 1 / 0.7)
    solution = plane_wave(wavenumber, [16, 16], order, 4, tolerance=tolerance)
    assert "close to a resonance" in warnings(solution)


def test_a_trap_inside_a_patch_is_refused():
    outward = "160/0.15^2*exp(-((x - 0.25)^2 + (y - 0.25)^2)/0.15^2)"
    with pytest.raises(slabmpi.SolveError, match="singular"):
        solve(
            domain={"bounds": [[0, 1], [0, 1]]},
            equation={"convection": [f"{outward}*({axis} - 0.25)" for axis in "xy"]},
            boundary={"default": {"dirichlet": 1}},
            discretization=grid([16, 16], 12, 2),
        )


@pytest.mark.parametrize("height", [1e-2, 1e-3])
def test_a_thin_insulated_domain_keeps_its_digits(height):
    solution = solve(
        domain={"bounds": [[0, 1], [0, height]]},
        equation={"source": "9*sin(3*x)", "exact": "sin(3*x)"},
        boundary={"default": {"neumann": 0}}
        | {f: {"dirichlet": "sin(3*x)"} for f in ("xmin", "xmax")},
        discretization=grid([32, 8], 10, 4),
    )
    assert error(solution) < 2e-8


def test_dropped_factors_withstand_a_near_resonance_at_a_loose_tolerance():
    wavenumber = np.pi * np.hypot(5 / 0.875, 7 / 0.7) * (1 + 1e-8)
    solution = plane_wave(wavenumber, [16, 16], 12, 4, tolerance=1e-3, factors="drop")
    assert error(solution) < 1e-3
    assert "close to a resonance" in warnings(solution)


@pytest.mark.parametrize("order", [2, 8])
@pytest.mark.parametrize(
    ("diffusion", "length", "size"),
    [(1e-20, 1, 1), (1e20, 1, 1e-20), (1, 1e-9, 1e20), (1e20, 1e6, 1), (1e-20, 1e-9, 1)],
)
def test_units_do_not_matter(order, diffusion, length, size):
    def scaled(a, length, size):
        solution = solve(
            parameters={"a": a, "L": length, "U": size},
            domain={"bounds": [[0, "2*L"], [0, "L"]]},
            equation={
                "diffusion": "a*(1 + x*y/L^2)",
                "convection": ["a/L", 0],
                "wavenumber": "5*sqrt(a)/L",
                "source": "U*a/L^2",
            },
            boundary={
                "xmin": {"dirichlet": "U*y/L"},
                "ymax": {"robin": {"alpha": "a/L", "value": "U*a/L"}},
            },
            discretization=grid([12, 9] if order > 2 else [30, 100], order, 6),
        )
        assert warnings(solution) == "" or "unresolved" in warnings(solution)
        return solution([[0.7 * length, 0.4 * length]])[0] / size

    assert scaled(diffusion, length, size) == pytest.approx(scaled(1, 1, 1), rel=1e-7)


@pytest.mark.parametrize("order", [2, 6])
@pytest.mark.parametrize("slabs", [2, 10])
@pytest.mark.parametrize("solver", [{}, {"coarse": "none"}])
def test_a_floating_layer_of_contrast_1e8(order, slabs, solver):
    exact = "min(x, 0.2) + (min(max(x, 0.2), 0.7) - 0.2)/1e8 + max(x - 0.7, 0)"
    solution = solve(
        domain={"bounds": [[0, 1], [0, 1]]},
        equation={"diffusion": "where(abs(x - 0.45) < 0.25, 1e8, 1)", "exact": exact},
        boundary={"default": {"dirichlet": exact}, "ymin": {"neumann": 0}, "ymax": {"neumann": 0}},
        discretization=grid([20, 20] if order > 2 else [100, 100], order, slabs),
        solver=solver,
    )
    assert error(solution) < 1e-6


@pytest.mark.parametrize("lengths", [(100, 1), (1, 100)])
@pytest.mark.parametrize("order", [2, 6])
def test_cells_a_hundred_times_longer_than_wide(lengths, order):
    exact = f"(x/{lengths[0]})^2 + (y/{lengths[1]})^2"
    solution = solve(
        domain={"bounds": [[0, length] for length in lengths]},
        equation={"source": -2 / lengths[0] ** 2 - 2 / lengths[1] ** 2, "exact": exact},
        boundary={"default": {"dirichlet": exact}},
        discretization=grid([24, 24] if order > 2 else [120, 120], order, 6),
    )
    assert error(solution) < 1e-7


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann"])
@pytest.mark.parametrize("order", [2, 5])
def test_zero_data_give_zero(boundary, order):
    solution = solve(
        domain={"bounds": [[0, 1], [0, 1]]},
        equation={"exact": 0},
        boundary={"default": {boundary: 0}},
        discretization=grid([8, 8], order, 4),
    )
    assert solution.report["error"]["max"] == 0
    assert solution.report["converged"]


@pytest.mark.parametrize("method", ["gmres", "bicgstab"])
def test_running_out_of_iterations(method):
    with pytest.raises(slabmpi.SolveError, match="ran out of iterations.*coarse") as failure:
        solve(**Wave(2).sections([30, 20], 2, 10, coarse="none", max_iterations=3, method=method))
    report = failure.value.report
    assert (report["converged"], report["iterations"]) == (False, 3)
    assert 1e-4 < report["residual"] < 1


@pytest.mark.parametrize("most", [25, 2000])
def test_a_resonance_that_the_probe_has_no_time_to_find(most):
    """A trace of the resonant mode is within the tolerance, and makes half of the solution."""
    near, far = (discrete_eigenvalue((1, n), (40, 32)) for n in (6, 1))
    square = near * (1 - 1e-7)
    modes = [f"sin(pi*x/0.875)*sin({n}*pi*y/0.7)" for n in (6, 1)]
    solution = solve(
        domain={"bounds": [[0, 0.875], [0, 0.7]]},
        equation={
            "reaction": -square,
            "source": f"{near - square}*{modes[0]} + {far - square}*{modes[1]}",
            "exact": " + ".join(modes),
        },
        discretization=grid([40, 32], 2, 10),
        solver={"coarse": "none", "tolerance": 1e-4, "max_iterations": most},
    )
    doubted = "far larger than the residual" in warnings(solution)
    assert doubted == (most == 25)
    assert error(solution) > 0.1 if doubted else error(solution) < 1e-3


def test_a_tolerance_below_rounding():
    with pytest.raises(slabmpi.SolveError, match="raise solver.tolerance"):
        solve(**Wave(2).sections([30, 20], 2, 10, tolerance=1e-19))


def test_an_unrefined_answer_says_how_far_off_it_is():
    rough, refined = (
        solve(**Wave(2).sections([30, 90], 2, 10, rank=2, refine=r)) for r in (False, True)
    )
    assert rough.report["residual_kind"] == "compressed"
    assert rough.report["residual"] <= 1e-12 < 1e-6 < rough.report["true_residual"]
    assert "refine = false" in warnings(rough)
    assert refined.report["residual_kind"] == "uncompressed"
    assert refined.report["residual"] <= 1e-12


@pytest.mark.parametrize(
    ("equation", "message"),
    [
        ({"diffusion": "0.9 - x"}, r"diffusion is .* at \(x, y\) = \((0\.9|1)"),
        ({"diffusion": [[1, "2*x"], ["2*x", 1]]}, "not positive definite"),
        ({"source": "sqrt(0.9 - x)"}, "source"),
        ({"exact": "log(0.9 - x)"}, "exact"),
    ],
)
@pytest.mark.parametrize("order", [2, 5])
def test_a_bad_field_is_named_with_its_point(equation, message, order):
    with pytest.raises(slabmpi.InputError, match=message):
        solve(
            domain={"bounds": [[0, 1], [0, 1]]},
            equation=equation,
            discretization=grid([8, 8], order, 4),
        )


def test_the_estimate_follows_the_error():
    for order in (5, 7, 9):
        report = solve(**Wave(2).sections([3, 2], order)).report
        assert 0.3 < report["discretization_error"] / report["error"]["relative_l2"] < 300


@pytest.mark.parametrize(
    ("equation", "order", "expected"),
    [
        ({"wavenumber": 20}, 2, "2.5 points per wavelength"),
        ({"convection": [48, 0]}, 2, "Péclet number is 3"),
        ({"source": "exp(-3000*((x - 0.8)^2 + (y - 0.3)^2))"}, 6, "unresolved near (x, y) = (0.8"),
    ],
)
def test_a_grid_too_coarse_draws_a_warning(equation, order, expected):
    solution = solve(
        domain={"bounds": [[0, 1], [0, 1]]},
        equation={"source": 1} | equation,
        discretization=grid([8, 8], order, 4),
    )
    assert expected in warnings(solution)


@pytest.mark.parametrize("slabs", [2, 4])
@pytest.mark.parametrize("size", [1, 1e-170, 1e170])
def test_a_solution_that_vanishes_on_every_interface(slabs, size):
    u = f"{size}*sin(4*pi*x)*sin(pi*y)"
    solution = solve(
        domain={"bounds": [[0, 1], [0, 1]]},
        equation={"source": f"17*pi^2*{u}", "exact": u},
        discretization=grid([8, 4], 12, slabs),
    )
    assert error(solution) < 1e-9


@pytest.mark.parametrize("size", [1e-170, 1e170])
def test_data_whose_squares_are_out_of_range(size):
    solution = solve(
        domain={"bounds": [[0, 1], [0, 1]]},
        equation={"exact": f"{size}*x*y"},
        boundary={"default": {"dirichlet": f"{size}*x*y"}},
        discretization=grid([8, 8], 2, 4),
    )
    assert error(solution) < 1e-7


@pytest.mark.slow
def test_convection_from_an_insulated_inlet():
    def held_downstream(speed, cells=16, order=10):
        return solve(
            domain={"bounds": [[0, 1], [0, 1]]},
            equation={"convection": [speed, 0], "exact": 1},
            boundary={"default": {"neumann": 0}, "xmax": {"dirichlet": 1}},
            discretization=grid([cells, 8], order, 8),
        )

    assert error(held_downstream(22)) < 1e-5
    for case in ([40], [45], [60], [80], [120], [170, 256, 2], [600, 256, 2]):
        with pytest.raises(slabmpi.SolveError, match="singular.*upstream"):
            held_downstream(*case)


def test_strong_anisotropy():
    solution = solve(
        domain={"bounds": [[0, 1], [0, 1]]},
        equation={"diffusion": [[1, 0], [0, 1e-8]], "exact": "y"},
        boundary={"default": {"dirichlet": "y"}, "xmin": {"neumann": 0}, "xmax": {"neumann": 0}},
        discretization=grid([16, 16], 2, 8),
    )
    assert error(solution) < 1e-6


@pytest.mark.parametrize("cells", [32, 256])
def test_a_jump_inside_a_cell_draws_a_warning_however_small_the_cell(cells):
    solution = solve(
        domain={"bounds": [[0, 1], [0, 1]]},
        equation={"diffusion": "where(x < 0.3, 1, 2)"},
        boundary={"default": {"neumann": 0}, "xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 1}},
        discretization=grid([cells, 1], 10, 4),
    )
    assert "put jumps on cell edges" in warnings(solution)
    assert solution.report["discretization_error"] > 1e-2


def test_a_resonant_cell_does_not_hide_a_resonance_of_the_whole():
    with pytest.raises(slabmpi.SolveError, match="resonance.*whole domain"):
        plane_wave(np.pi * np.hypot(4 / 0.875, 3 / 0.7), [4, 3], 16, 4)


@pytest.mark.parametrize("solver", [{"factors": "drop"}, {"method": "direct"}])
def test_a_reaction_that_lets_nothing_cross_a_slab(solver):
    solution = solve(
        domain={"bounds": [[0, 1]] * 3},
        equation={"reaction": 1e6, "source": "1e6*x", "exact": "x"},
        boundary={"default": {"dirichlet": "x"}},
        discretization=grid([4, 2, 2], 6, 4),
        solver=solver,
    )
    assert error(solution) < 1e-8


@pytest.mark.slow
def test_all_of_this_on_three_ranks():
    on_three_ranks(__file__)
