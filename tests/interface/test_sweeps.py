"""Open slabs solve the same discrete problem as Dirichlet ones, in few iterations."""

import shutil

import numpy as np
import pytest
from scipy.special import hankel1

import slabmpi
from slabmpi.interface import rows
from slabmpi.interface.sweeps import Sweep, stages
from slabmpi.interface.system import System
from slabmpi.planning import plan, tuning
from slabmpi.policy import rules
from tests.io.test_checkpoint import FIXTURES
from tests.problems import Wave, error, grid, mixed, solve, unit_box
from tests.ranks import on_three_ranks
from tests.test_factorization import check_adjoint, factorized, wave_sections

SPEED = {
    2: "where(y > 0.3 + 0.1*sin(5*x), where((x - 0.5)^2 + (y - 0.65)^2 < 0.04, 3, 1.6), 1)",
    3: "where(z > 0.3 + 0.1*sin(5*x + 3*y), 1.6, 1)",
}
LAYER = {"absorbing": 0.2}
GRIDS = {"fd": grid([48, 40], 2, 8), "mixed": mixed([8, 8], 8, 8), "hps": grid([8, 8], 8, 4)}


def salt(discretization, waves=3, boundary=None, loss="", **solver):
    """Under a free surface."""
    dimension = len(discretization["cells"])
    bump = " + ".join(f"({axis} - 0.35)^2" for axis in "xyz"[:dimension])
    surface = {"default": LAYER, f"{'xyz'[dimension - 1]}min": {"dirichlet": 0}}
    return {
        "parameters": {"k": f"2*pi*{waves}{loss}/{SPEED[dimension]}"},
        "domain": unit_box(dimension),
        "equation": {"wavenumber": "k", "source": f"exp(-100*({bump}))"},
        "boundary": surface if boundary is None else boundary,
        "discretization": discretization,
        "solver": {"closure": "absorbing"} | solver,
    }


def check_against_dirichlet(sections, most_iterations=None):
    opened = solve(**sections)
    closed = solve(**sections | {"solver": {"closure": "dirichlet", "tolerance": 1e-11}})
    assert opened.report["resolved"]["closure"] == "absorbing"
    assert closed.report["resolved"]["closure"] == "dirichlet"
    points = np.random.default_rng(0).uniform(0, 1, (200, opened.problem.dimension))
    found, expected = opened(points), closed(points)
    assert found.dtype == expected.dtype
    assert abs(found - expected).max() < 2e-7 * abs(expected).max()
    assert opened.flux("xmin") == pytest.approx(closed.flux("xmin"), rel=1e-5, abs=1e-9)
    assert opened.report["iterations"] <= (most_iterations or np.inf)
    return opened.report


@pytest.mark.slow_except(
    "layers-mixed",
    "conjugate-fd",
    "impedance-hps",
    "other sign-fd",
    "attenuation-mixed",
    "partly fixed-hps",
)
@pytest.mark.parametrize("method", GRIDS)
@pytest.mark.parametrize(
    ("boundary", "loss", "most"),
    [
        (None, "", 14),
        (None, "*(1 - 0.02j)", 14),  # the other convention: the layers turn with it
        ({"default": {"robin": {"alpha": "-1j*k"}}}, "", 14),
        ({"default": {"robin": {"alpha": "1j*k", "value": "y"}}}, "", 14),
        ({"xmin": {"dirichlet": "y"}, "ymax": {"neumann": 1}}, "*(1 + 0.2j)", 20),
        (
            {"default": LAYER, "ymin": {"robin": {"alpha": 1, "beta": "x > 0.4", "value": 1}}},
            "",
            16,
        ),
    ],
    ids=["layers", "conjugate", "impedance", "other sign", "attenuation", "partly fixed"],
)
def test_every_way_out(method, boundary, loss, most):
    report = check_against_dirichlet(salt(GRIDS[method], 3, boundary, loss), most)
    assert (report["resolved"]["precision"], report["repairs"]) == ("mixed", [])


@pytest.mark.slow_except("discretization1")
@pytest.mark.parametrize("discretization", [grid([20, 18, 16], 2, 5), mixed([5, 4, 4], 5, 5)])
def test_in_3d(discretization):
    check_against_dirichlet(salt(discretization, 1.5), 12)


@pytest.mark.slow_except(
    "{'rank': 4}-mixed",
    "{'operator': 'dense'}-fd",
    "{'factors': 'drop'}-fd",
    "{'method': 'bicgstab', 'operator': 'matrix-free'}-mixed",
    "{'refine': False, 'tolerance': 1e-09}-fd",
)
@pytest.mark.parametrize("method", ["fd", "mixed"])
@pytest.mark.parametrize(
    "solver",
    [
        {"rank": 4},
        {"operator": "dense"},
        {"factors": "drop"},
        {"method": "bicgstab", "operator": "matrix-free"},
        {"refine": False, "tolerance": 1e-9},
    ],
    ids=str,
)
def test_every_operator(method, solver):
    report = check_against_dirichlet(salt(GRIDS[method], **solver))
    assert report["resolved"]["sweep"] == ("local solves" if "method" in solver else "blocks")


@pytest.mark.parametrize("periodic", [(), (0,), (1,)])
@pytest.mark.parametrize("slabs", [1, 2, 3, 7])
def test_any_chain_against_a_closed_form(periodic, slabs):
    wave = Wave(2, tensor=True, reaction=-150 - 40j, periodic=periodic)
    sections = wave.sections([7, 4], closure="absorbing", tolerance=1e-10)
    assert error(solve(**sections | {"discretization": mixed([7, 4], 13, slabs)})) < 1e-8


def test_a_point_source_in_free_space_on_a_map():
    sections = salt(mixed([12, 12], 12, 6), boundary={"default": {"absorbing": 0.25}})
    sections["domain"] |= {"map": ["s1 + 0.2*s2", "s2"]}
    sections["equation"] = {"wavenumber": 25, "source": {"point": [0.57, 0.48]}}
    solution = solve(**sections)
    assert solution([[0.8, 0.7]]) == pytest.approx(
        0.25j * hankel1(0, 25 * np.hypot(0.23, 0.22)), 1e-3
    )
    assert solution.report["resolved"]["closure"] == "absorbing"


@pytest.mark.slow_except("6")
@pytest.mark.parametrize("waves", [6, 24])
def test_the_iterations_hardly_grow_with_the_frequency(waves):
    assert solve(**salt(grid([12 * waves] * 2, 2, waves), waves)).report["iterations"] <= 16


@pytest.mark.slow_except("{}-mixed", "{'rank': 5}-fd", "{'factors': 'drop'}-hps")
@pytest.mark.parametrize("method", GRIDS)
@pytest.mark.parametrize("solver", [{}, {"rank": 5}, {"factors": "drop"}], ids=str)
def test_the_adjoint(method, solver):
    symmetric = salt(GRIDS[method], tolerance=1e-11, **solver)
    convected = wave_sections(method, 4, -90 - 60j, closure="absorbing", **solver)
    for sections in (symmetric, convected):
        factorization = factorized(sections)
        assert factorization.strategy.partition.open
        check_adjoint(factorization)


@pytest.mark.parametrize("periodic", [(), (0,)])
@pytest.mark.parametrize("groups", [1, 3, 9])
def test_a_sweep_gives_its_product_whatever_the_pipeline(periodic, groups):
    sections = wave_sections("fd", 6, -90 - 60j, periodic, closure="absorbing", method="bicgstab")
    factorization = factorized(sections)
    system, loads = factorization.operators.system, factorization.slabs.zero_traces(5)
    loads += np.random.default_rng(0).standard_normal(loads.shape)
    sweep, before = Sweep(system, groups), system.norms(loads - system.apply(loads))
    traces = sweep.apply(loads)
    assert (system.norms(loads - system.apply(traces)) < before).all()
    np.testing.assert_allclose(sweep.product(traces), system.apply(traces), atol=1e-11)
    sweep.apply(loads)
    np.testing.assert_allclose(sweep.product(loads), system.apply(loads), atol=1e-11)


def test_sweeps_on_local_solves_need_no_product_of_their_own(monkeypatch):
    monkeypatch.delattr(System, "apply")
    report = solve(**salt(GRIDS["mixed"], operator="matrix-free")).report
    assert report["resolved"]["sweep"] == "local solves"


@pytest.mark.parametrize("slabs", [5, 16])
def test_a_layer_does_not_count_as_shorter_waves(slabs):
    report = solve(**salt(grid([48, 48], 2, slabs), 4)).report
    assert report["points_per_wavelength"] == pytest.approx(48 / 4)


@pytest.mark.parametrize(
    ("ranks", "groups", "expected"),
    [(1, 1, 2), (2, 1, 4), (2, 2, 4), (8, 1, 8), (7, 1, 8), (16, 4, 7 + 2 * 4 + 7)],
)
def test_the_longest_chain_of_a_sweep(ranks, groups, expected):
    assert stages(ranks, groups) == expected


def test_many_sources_share_the_passes():
    sections = salt(GRIDS["mixed"])
    sections["equation"]["source"] = {"each_point": [[0.25 + n / 80, 0.3] for n in range(40)]}
    check_against_dirichlet(sections, 15)


@pytest.mark.parametrize("method", ["fd", "mixed"])
def test_a_closed_cavity_converges_to_its_real_solution(method):
    check_against_dirichlet(salt(GRIDS[method], 2.2, {}))


def test_a_cavity_that_does_not_converge_is_sent_to_dirichlet_slabs():
    with pytest.raises(slabmpi.SolveError, match='closure = "dirichlet"'):
        solve(**salt(GRIDS["fd"], 4, {}, max_iterations=15))


@pytest.mark.parametrize("source", [1, "x - 0.5"])  # the second does not excite the mode
def test_a_resonant_cavity_is_refused(source):
    eigenvalue = sum((2 * n * np.sin(np.pi / (2 * n))) ** 2 for n in (48, 40))
    sections = salt(GRIDS["fd"], boundary={}) | {
        "equation": {"reaction": -eigenvalue, "source": source}
    }
    with pytest.raises(slabmpi.SolveError, match='closure = "dirichlet"'):
        solve(**sections)


def test_auto_goes_back_to_dirichlet_slabs_if_the_waves_are_trapped(monkeypatch):
    closures = tuning.closures
    monkeypatch.setitem(plan.__globals__, "closures", lambda *given: closures(*given)[-1:])
    monkeypatch.setattr(rules, "LIMITS", rules.LIMITS._replace(open_stall_iterations=2))
    sections = salt(GRIDS["fd"], closure="auto", operator="matrix-free")
    solution = solve(**sections)
    assert [one["cause"] for one in solution.report["repairs"]] == ["trapped waves"]
    assert solution.report["repairs"][0]["changed"]["closure"] == "dirichlet"
    assert solution([[0.6, 0.4]]) == pytest.approx(solve(**salt(GRIDS["fd"]))([[0.6, 0.4]]), 1e-6)


@pytest.mark.slow
def test_blocks_that_are_too_rough_give_way_to_local_solves():
    report = check_against_dirichlet(salt(grid([96, 200], 2, 24), 8, rank=1))
    assert [one["changed"].get("sweep") for one in report["repairs"]] == ["local solves"]


def planned(cells, ranks=2, sources=1, boundary=None, **solver):
    sections = salt(grid([cells] * 3), cells / 10, boundary, **{"closure": "auto"} | solver)
    sections["equation"]["source"] = [1] * sources
    return plan(slabmpi.Problem(**sections), ranks, memory=2**40).strategy.summary()


def test_the_planner_chooses_by_the_problem_the_ranks_and_the_sources():
    assert planned(96)["sweep"] == "local solves"
    assert planned(96, boundary={})["closure"] == "dirichlet"
    assert planned(96, coarse="none", refine=False, rank=64)["closure"] == "dirichlet"
    assert (planned(128, 32)["sweep"], planned(128, 32)["groups"]) == ("blocks", 1)
    assert planned(128, 8, 32)["groups"] > 1


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"equation": {}, "boundary": {}}, "steady waves"),
        ({"time": {"end": 1, "step": 1}, "boundary": {}}, "steady waves"),
        ({"solver": {"closure": "absorbing", "method": "direct"}}, "solver.method"),
        ({"solver": {"closure": "absorbing", "coarse": 5}}, "solver.coarse"),
        ({"solver": {"closure": "open"}}, "absorbing"),
    ],
)
def test_what_makes_no_sense_is_refused(sections, message):
    with pytest.raises(slabmpi.InputError, match=message):
        slabmpi.Problem(**salt(GRIDS["fd"]) | sections)


def resumed(sections, folder):
    with slabmpi.Solver(slabmpi.Problem(**sections), checkpoint=folder) as solver:
        return solver.solve()


@pytest.mark.slow_except("{'rank': 4}")
@pytest.mark.parametrize(
    "solver", [{"rank": 4}, {"operator": "dense"}, {"factors": "drop"}], ids=str
)
def test_one_rank_resumes_from_the_blocks(tmp_path, monkeypatch, solver):
    sections = salt(GRIDS["fd"], **solver)
    first = resumed(sections, tmp_path)
    assert len(list(tmp_path.glob("open-*.h5"))) == 7
    with monkeypatch.context() as patch:
        patch.setattr(
            "slabmpi.factorization.block_row",
            lambda double, slab, slabs, strategy: (
                None
                if slabs.partition.cuts[-1] == 48
                else rows.block_row(double, slab, slabs, strategy)
            ),
        )
        again = resumed(salt(GRIDS["fd"], closure="auto", **solver), tmp_path)
    assert again.report["resolved"]["closure"] == "absorbing"
    assert again.report["bytes"]["operator"] == first.report["bytes"]["operator"]
    np.testing.assert_allclose(again.values, first.values, atol=1e-12)
    closed = resumed(salt(GRIDS["fd"], closure="dirichlet", **solver), tmp_path)
    np.testing.assert_allclose(closed.values, first.values, atol=1e-9)


def test_one_rank_keeps_the_dirichlet_slabs_of_an_earlier_release(tmp_path, monkeypatch):
    shutil.copytree(FIXTURES / "checkpoint-2-sampled", tmp_path / "kept")
    equation = {"diffusion": "where(x + y < 0.83, 3, 1)", "wavenumber": 3.2, "source": "x < 0.4"}
    sections = {"domain": unit_box(2), "equation": equation, "discretization": grid([12, 6], 2, 3)}
    sections["boundary"] = {"xmax": {"absorbing": 0.25}}
    assert resumed(sections, tmp_path / "kept").report["resolved"]["closure"] == "dirichlet"
    opened = resumed(sections | {"solver": {"closure": "absorbing"}}, tmp_path / "kept")
    assert opened([[0.4, 0.7]]) == pytest.approx(0.0243298707345 + 0.0020089299284j, rel=1e-7)


def test_a_sample_on_three_ranks():
    on_three_ranks(__file__, select="pipeline")


@pytest.mark.slow
@pytest.mark.parametrize("half", ["adjoint or operator", "not (adjoint or operator or planner)"])
def test_all_of_this_on_three_ranks(half):
    on_three_ranks(__file__, select=half)
