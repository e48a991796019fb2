import numpy as np
import pytest

import slabmpi
from tests.problems import error, grid, order_of_convergence, solve

SQUARE = {"bounds": [[0, 1], [0, 1]]}


@pytest.mark.parametrize("slabs", [1, 2, 3, 6])
@pytest.mark.parametrize("periodic", [[], ["x"], ["x", "y"]])
@pytest.mark.parametrize(
    "solver", [{}, {"method": "direct"}, {"coarse": "none", "factors": "drop"}]
)
def test_the_solution_of_mean_zero(slabs, periodic, solver):
    u = "cos(2*pi*x)*cos(2*pi*y) + cos(2*pi*x)"
    solution = solve(
        domain=SQUARE | {"periodic": periodic},
        equation={"source": f"4*pi^2*(2*({u}) - cos(2*pi*x))", "exact": u},
        boundary={} if len(periodic) == 2 else {"default": {"neumann": 0}},
        discretization=grid([6, 4], 12, slabs),
        solver=solver,
    )
    assert error(solution) < 1e-7
    assert not any("singular" in warning for warning in solution.report["warnings"])


def with_fluxes(cells, order=2):
    """With convection the data need not integrate to zero."""
    u = "(1 + 2j)*(exp(x)*y^2 - (exp(1) - 1)/3)"
    fluxes = {"xmin": "-y^2", "xmax": "exp(1)*y^2", "ymin": 0, "ymax": "2*exp(x)"}
    return {
        "domain": SQUARE,
        "equation": {"convection": [2, 0], "source": "(1 + 2j)*exp(x)*(y^2 - 2)", "exact": u},
        "boundary": {face: {"neumann": f"(1 + 2j)*({flux})"} for face, flux in fluxes.items()},
        "discretization": grid(cells, order, 4),
        "solver": {"tolerance": 1e-11},
    }


def test_complex_fluxes_and_convection():
    assert error(solve(**with_fluxes([4, 3], 10))) < 1e-9
    assert order_of_convergence(with_fluxes, [16, 12]) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("order", [2, 8])
def test_incompatible_data_are_named(order):
    sections = {
        "domain": SQUARE,
        "boundary": {"default": {"neumann": 0}},
        "discretization": grid([8, 8], order),
    }
    with pytest.raises(slabmpi.InputError, match=r"source.*incompatible.*Subtract 0\.5 "):
        solve(**sections, equation={"source": "x"})
    nearly = solve(**sections, equation={"source": "x - 0.5 + 1e-4"})
    assert "0.0001 was subtracted" in " ".join(nearly.report["warnings"])
    assert nearly.integral() == pytest.approx(0, abs=1e-12)
    assert np.diff(nearly([[0, 0.5], [1, 0.5]])) == pytest.approx(1 / 12, rel=0.04)
