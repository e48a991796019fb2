import tracemalloc

import numpy as np
import pytest

from slabmpi.errors import InputError
from slabmpi.problem import Problem
from slabmpi.solution import field_plots
from slabmpi.solution.colours import colour_scale
from slabmpi.solution.panels import View
from tests.io.sampled import ANNULUS, QUARTER
from tests.solution.pictures import colour, shown

pytest.importorskip("matplotlib")

PLATE = {"bounds": [[0, 2], [0, 1]]}
TIME = {"end": 2, "step": 1}


def draw(name, domain=PLATE, cells=(4, 2), view=None, source=None, at=None, **sections):
    problem = Problem(domain=domain, discretization={"cells": cells}, **sections)
    return field_plots.picture(problem, name, view or View(), source, at)


def bars(figure):
    return [axes.get_ylabel() for axes in figure.axes if axes.get_label() == "<colorbar>"]


def test_blocks_that_span_decades_lie_where_the_array_puts_them():
    rock = {"array": [[1e-3, 1], [1e3, 0], [10, 0.1]], "centering": "cell"}
    figure = draw("rock", parameters={"rock": rock})
    assert figure.axes[1].get_ylim() == pytest.approx((1e-3, 1e3))
    values = [shown(figure, 0, point) for point in [(0.2, 0.7), (0.8, 0.2), (1.8, 0.7)]]
    assert values == pytest.approx([1, 1e3, 0.1], rel=0.06)
    assert colour(figure, 0, (0.8, 0.7))[:3] == pytest.approx([0.6] * 3, abs=0.01)
    assert "axis 0 (3) along x, axis 1 (2) along y" in figure.get_supxlabel()


@pytest.mark.parametrize(
    ("values", "scale"),
    [
        (np.linspace(1e-6, 1, 1000), "Normalize"),
        (np.exp(-(np.linspace(0, 20, 1000) ** 2)), "Normalize"),
        (np.geomspace(1e-3, 1e3, 1000) - 1, "Normalize"),
        (np.geomspace(1e-18, 1e-12, 1000), "LogNorm"),
        (np.array([1e-3, 1, np.nan]), "LogNorm"),
        (np.array([0.0, 1]), "Normalize"),
        (np.array([np.nan]), "Normalize"),
    ],
)
def test_the_scale_is_logarithmic_only_where_that_helps(values, scale):
    assert type(colour_scale([values], "auto").norm).__name__ == scale


def test_edges_and_layers_follow_a_map():
    figure = draw(
        "wavenumber",
        {"bounds": QUARTER, "map": ANNULUS},
        equation={"wavenumber": "1 + x"},
        boundary={"ymax": {"absorbing": 0.25}},
    )
    assert shown(figure, 0, (1.2, 0.2)) == pytest.approx(2.2, abs=0.03)
    rays, *_, arcs, layer = (line.get_xydata() @ [1, 1j] for line in figure.axes[0].lines)
    for found, expected in [
        (np.angle(rays) * 8 / np.pi, [0, 1, 2, 3, 4]),
        (np.abs(arcs), [1, 1.5, 2]),
        (np.abs(layer), [1.75]),
    ]:
        assert np.unique(found[np.isfinite(found)].round(9)) == pytest.approx(expected)


def test_each_distinct_entry_of_a_tensor_and_each_part_has_a_panel():
    equation = {"diffusion": [["2 + x", "y/2"], ["y/2", "3 + 1j*y"]], "convection": [0, "x"]}
    figure = draw("diffusion", equation=equation)
    names = ["diffusion[0][0]", "diffusion[0][1]", "Re diffusion[1][1]", "Im diffusion[1][1]"]
    assert bars(figure) == names
    values = [shown(figure, panel, (1.2, 0.8)) for panel in (0, 2, 4, 6)]
    assert values == pytest.approx([3.2, 0.4, 3, 0.8], abs=0.03)
    assert bars(draw("equation.diffusion[1][0]", equation=equation)) == ["diffusion[1][0]"]
    assert bars(draw("Convection", equation=equation)) == ["convection[1]"]


def test_sources_of_a_list_and_at_a_time():
    sources = [{"point": [0.3, 0.4]}, {"sum": ["y", {"point": [1.5, 0.1]}]}]
    stars = draw("source", equation={"source": sources}).axes[0].lines[-1]
    assert stars.get_xydata().tolist() == [[0.3, 0.4], [1.5, 0.1]]
    second = draw("source", source=1, equation={"source": sources})
    assert second.axes[0].lines[-1].get_xydata().tolist() == [[1.5, 0.1]]
    assert shown(second, 0, (0.2, 0.7)) == pytest.approx(0.7, abs=0.02)
    later = draw("heat", at=1.5, parameters={"heat": "t*x"}, time=TIME)
    assert shown(later, 0, (1.2, 0.2)) == pytest.approx(1.8, abs=0.03)


def test_removed_cells_are_blank_and_set_no_limit():
    equation = {"diffusion": "1 + sqrt(1.5 - x)"}
    domain = PLATE | {"exclude": "x > 1.6"}
    problem = Problem(domain=domain, discretization={"cells": [4, 2]}, equation=equation)
    figure = field_plots.picture(problem, "diffusion", View())
    assert shown(figure, 0, (1.55, 0.2)) is None
    assert shown(figure, 0, (1.25, 0.2)) == pytest.approx(1.5, abs=0.02)
    assert "NOT FINITE" not in figure.get_supxlabel()


def test_values_that_are_not_finite_are_marked():
    figure = draw("reaction", equation={"reaction": "sqrt(x - 1)"})
    assert colour(figure, 0, (0.7, 0.2)).tolist() == [1, 0, 1, 1]
    assert shown(figure, 0, (1.25, 0.2)) == pytest.approx(0.5, abs=0.02)
    assert "NOT FINITE" in figure.get_supxlabel()


def test_a_slice_reads_little_of_a_large_file(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "big.h5", "w") as file:  # 8 GB, if it were all there
        big = file.create_dataset("c", (1000, 1000, 1000), "f8", chunks=(250, 250, 1))
        big[:, :, 250] = np.add.outer(np.arange(1000), 2 * np.arange(1000))
    sections = {"parameters": {"c": {"file": tmp_path / "big.h5", "centering": "cell"}}}
    view = View(cuts=[("z", 0.2505)])
    tracemalloc.start()
    figure = draw("c", {"bounds": [[0, 1]] * 3}, (2, 2, 2), view, **sections)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6
    assert shown(figure, 0, (0.2, 0.7)) == pytest.approx(1600, abs=30)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("reaction", {}, "write equation.reaction or parameters.reaction"),
        ("source[2]", {}, r"choose from equation.source\[0\], equation.source\[1\]"),
        ("convection", {}, "no field .*choose from diffusion"),
        ("source", {"source": 2}, "choose from 0 to 1"),
        ("diffusion", {"source": 0}, "ask for no source"),
        ("diffusion", {"at": 0}, "does not change with time"),
        ("diffusion", {"view": View("imaginary")}, "diffusion is real"),
    ],
)
def test_impossible_pictures_are_refused(name, options, message):
    with pytest.raises(InputError, match=message):
        draw(name, parameters={"reaction": 1}, equation={"source": [1, 2]}, **options)
