import json

import numpy as np
import pytest

from slabmpi.errors import InputError
from slabmpi.solution import plots
from slabmpi.solution.panels import View
from tests.io.sampled import ANNULUS, QUARTER, problem, sample
from tests.solution.pictures import colour, shown

pytest.importorskip("matplotlib")

PLATE = [[0, 2], [0, 1]]


def field(solution, part, cuts, **view):
    return plots.picture(solution, View(part, cuts, **view))


def test_a_signed_field_is_centred_on_zero():
    figure = field(sample(problem("x - 3*y", PLATE, [4, 2])), "real", [])
    axes, bar = figure.axes
    assert (axes.get_xlabel(), axes.get_ylabel(), bar.get_ylabel()) == ("x", "y", "u")
    assert bar.get_ylim() == pytest.approx((-3, 3))
    assert shown(figure, 0, (1.8, 0.2)) == pytest.approx(1.2, abs=0.06)


@pytest.mark.parametrize(("part", "value"), [("real", 1.2), ("imaginary", 0.5), ("modulus", 1.3)])
def test_parts_of_a_complex_field_in_the_domains_true_shape(part, value):
    curved = sample(problem("x + 1j*y", QUARTER, [2, 1], 8, domain={"map": ANNULUS}))
    figure = field(curved, part, [])
    assert shown(figure, 0, (1.2, 0.5)) == pytest.approx(value, abs=0.03)
    assert shown(figure, 0, (0.3, 0.3)) is None


def test_slices_of_a_solid():
    solid = sample(problem("1 + x + 2*y + 4*z", [*PLATE, [0, 1]], [2, 2, 2]))
    middles = field(solid, "real", [])
    assert [axes.get_title() for axes in middles.axes[:3]] == ["x = 1", "y = 0.5", "z = 0.5"]
    assert shown(middles, 0, (0.2, 0.8)) == pytest.approx(5.6, abs=0.1)
    chosen = field(solid, "real", [("y", 0.25)])
    assert (chosen.axes[0].get_xlabel(), chosen.axes[0].get_ylabel()) == ("x", "z")
    assert shown(chosen, 0, (1.5, 0.25)) == pytest.approx(4, abs=0.1)


def test_a_curved_solid_is_cut_along_its_own_coordinates():
    shell = problem("z", [*QUARTER, [3, 5]], [2, 2, 2], domain={"map": [*ANNULUS, "s3"]})
    axes, bar = field(sample(shell), "real", [("s2", 2)]).axes
    assert (*axes.get_xlim(), *axes.get_zlim(), *bar.get_ylim()) == pytest.approx(
        (0, 2, 3, 5, 3, 5)
    )


def test_depth_down_turns_the_last_axis_and_no_other():
    figure = field(sample(problem("1 + y", PLATE, [2, 2])), "real", [], depth_down=True)
    assert (figure.axes[0].get_xlim(), figure.axes[0].get_ylim()) == ((0, 2), (1, 0))
    assert shown(figure, 0, (1, 0.9)) == pytest.approx(1.9, abs=0.02)
    solid = sample(problem("z", [*PLATE, [0, 1]], [2, 2, 2]))
    panels = field(solid, "real", [], depth_down=True).axes[:3]
    assert [axes.yaxis_inverted() for axes in panels] == [True, True, False]


@pytest.mark.parametrize(("exact", "part"), [("1 + x", "real"), ("1j*(1 + x)", "imaginary")])
def test_holes_are_blank_and_set_no_limit(exact, part):
    solution = sample(problem(exact, PLATE, [4, 2], 5))
    solution.values[:, 13:] = np.nan
    figure = field(solution, part, [])
    assert figure.axes[-1].get_ylim() == pytest.approx((1, 2.5), abs=2e-3)
    assert shown(figure, 0, (1.48, 0.5)) == pytest.approx(2.48, abs=0.02)
    assert shown(figure, 0, (1.52, 0.5)) is None


def test_a_hole_in_a_signed_solution_does_not_look_like_zero():
    solution = sample(problem("x - 0.75", PLATE, [4, 2], 5))
    solution.values[:, 13:] = np.nan
    figure = field(solution, "real", [])
    assert colour(figure, 0, (0.75, 0.5)).min() > 0.9
    assert colour(figure, 0, (1.75, 0.5))[:3] == pytest.approx([0.6] * 3, abs=0.01)


@pytest.mark.parametrize(
    ("bounds", "part", "cuts", "message"),
    [
        (PLATE, "imaginary", [], "is real"),
        (PLATE, "real", [("x", 1)], "needs a 3D"),
        ([*PLATE, [0, 1]], "real", [("s1", 1)], "x, y, z"),
        ([*PLATE, [0, 1]], "real", [("z", 2)], "misses the domain"),
    ],
)
def test_impossible_pictures_are_refused(bounds, part, cuts, message):
    with pytest.raises(InputError, match=message):
        field(sample(problem("x", bounds, [2] * len(bounds))), part, cuts)


def test_history(tmp_path):
    path = tmp_path / "report.json"
    path.write_text(json.dumps({"history": [1, 1e-3, 1e-9]}))
    (axes,) = plots.history(path).axes
    assert axes.get_yscale() == "log"
    assert axes.lines[0].get_xydata().tolist() == [[0, 1], [1, 1e-3], [2, 1e-9]]
    for text in ("{", "{}", '{"history": 1}', '{"history": ["a"]}', '{"history": []}'):
        path.write_text(text)
        with pytest.raises(InputError, match="history"):
            plots.history(path)
