import json

import numpy as np
import pytest

from slabmpi.errors import InputError
from slabmpi.solution import plots
from tests.io.sampled import ANNULUS, QUARTER, problem, sample

backend = pytest.importorskip("matplotlib.backends.backend_agg")

PLATE = [[0, 2], [0, 1]]


def shown(figure, panel, point):
    """The value that a reader would take from the colour bar for this place; None if blank."""
    canvas = backend.FigureCanvasAgg(figure)
    canvas.draw()
    column, row = figure.axes[panel].transData.transform(point).astype(int)
    pixel = np.asarray(canvas.buffer_rgba())[::-1][row, column] / 255
    if (pixel == 1).all():
        return None
    bar = figure.axes[-1]
    scale = bar.collections[-1].get_cmap()(np.linspace(0, 1, 256))
    return np.linspace(*bar.get_ylim(), 256)[np.abs(scale - pixel).sum(axis=1).argmin()]


def test_a_signed_field_is_centred_on_zero():
    figure = plots.field(sample(problem("x - 3*y", PLATE, [4, 2])), "real", [])
    axes, bar = figure.axes
    assert (axes.get_xlabel(), axes.get_ylabel(), bar.get_ylabel()) == ("x", "y", "u")
    assert bar.get_ylim() == pytest.approx((-3, 3))
    assert shown(figure, 0, (1.8, 0.2)) == pytest.approx(1.2, abs=0.06)


@pytest.mark.parametrize(("part", "value"), [("real", 1.2), ("imaginary", 0.5), ("modulus", 1.3)])
def test_parts_of_a_complex_field_in_the_domains_true_shape(part, value):
    curved = sample(problem("x + 1j*y", QUARTER, [2, 1], 8, domain={"map": ANNULUS}))
    figure = plots.field(curved, part, [])
    assert shown(figure, 0, (1.2, 0.5)) == pytest.approx(value, abs=0.03)
    assert shown(figure, 0, (0.3, 0.3)) is None


def test_slices_of_a_solid():
    solid = sample(problem("1 + x + 2*y + 4*z", [*PLATE, [0, 1]], [2, 2, 2]))
    middles = plots.field(solid, "real", [])
    assert [axes.get_title() for axes in middles.axes[:3]] == ["x = 1", "y = 0.5", "z = 0.5"]
    assert shown(middles, 0, (0.2, 0.8)) == pytest.approx(5.6, abs=0.1)
    chosen = plots.field(solid, "real", [("y", 0.25)])
    assert (chosen.axes[0].get_xlabel(), chosen.axes[0].get_ylabel()) == ("x", "z")
    assert shown(chosen, 0, (1.5, 0.25)) == pytest.approx(4, abs=0.1)


def test_a_curved_solid_is_cut_along_its_own_coordinates():
    shell = problem("z", [*QUARTER, [3, 5]], [2, 2, 2], domain={"map": [*ANNULUS, "s3"]})
    axes, bar = plots.field(sample(shell), "real", [("s2", 2)]).axes
    assert (*axes.get_xlim(), *axes.get_zlim(), *bar.get_ylim()) == pytest.approx(
        (0, 2, 3, 5, 3, 5)
    )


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
        plots.field(sample(problem("x", bounds, [2] * len(bounds))), part, cuts)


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
