import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slabmpi.errors import InputError
from slabmpi.problem import example_text, load

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=100)
TEXT = """# Plaque chauffée à 20 °C
[domain]
bounds = [[0, 2], [0, 1]]
[boundary]
xmin = { neumann = 1 }
[discretization]
cells = [32, 16]
[solver]
operator = "matrix-free"
max_iterations = 50
"""


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("problems") / "mine.toml"

    def read(content, *overrides):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load(path, overrides)

    return read


@pytest.mark.parametrize(
    "content",
    [TEXT.encode(name) for name in "utf-8-sig utf-16 utf-16-le utf-16-be utf-32 cp1252".split()]
    + [TEXT.replace("\n", "\r\n"), TEXT.replace("\n", "\r"), TEXT.upper()]
    + [TEXT.replace("32", "32.0").replace("max_", "max-").replace("x-free", "x_free")],
    ids=range(10),
)
def test_files_as_people_save_them(read, content):
    assert read(content).resolved() == read(TEXT).resolved()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT + "tolerance = 1d-3", "mine.toml, line 11, .*1d-3.*in quotes"),
        (TEXT + "tolerance = 0,5", "decimals with a point"),
        (TEXT + "method = \u201cgmres\u201d", "typographic quotes"),
        (TEXT + "refine = False", "lower case"),
        (TEXT + "max_iterations = 3", "each key and each section once"),
        ((TEXT + '[equation]\nsource = "1 \u2013 x"').encode("cp1252"), "save the file as UTF-8"),
        ("", "domain.bounds is missing"),
        (b"\x89HDF\r\n\x1a\n\0 and so on", "not a text file"),
        ("a = " + "[" * 5000 + "]" * 5000, "nested more than"),
        ("a." * 100_000 + "a = 1", "nested more than"),
        ("a = " + "9" * 5000, "thousands of digits"),
        ("#" * 2**20 + "\n", "over 1 MiB"),
    ],
    ids=range(12),
)
def test_bad_files(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_paths_start_at_the_file_and_names_at_the_examples(tmp_path, monkeypatch):
    (tmp_path / "plate").mkdir()
    (tmp_path / "plate/mine.toml").write_text(TEXT + '[equation]\nsource = { file = "a.npy" }')
    np.save(tmp_path / "plate/a.npy", np.full((2, 2), 3))
    monkeypatch.chdir(tmp_path)
    problem = load("plate/mine.toml")
    assert (problem.name, load("plate").name) == ("mine", "plate")
    with pytest.raises(InputError, match="did you mean plate/mine.toml"):
        load("plate/mien.toml")
    with pytest.raises(InputError, match="did you mean waveguide"):
        load("wavegide")
    monkeypatch.chdir("/")
    problem = problem.with_settings(["equation.source.interpolation=nearest"])
    assert problem.equation.source[0](problem.domain.points([1.0, 0.5])) == 3


@pytest.mark.parametrize(
    ("override", "path", "expected"),
    [
        ("discretization.cells=[64, 8]", "discretization.cells", [64, 8]),
        ("Discretization.Method = FD", "discretization.method", "fd"),
        ("solver.refine=False", "solver.refine", False),
        ("solver.tolerance=1d-3", "solver.tolerance", 1e-3),
        ('solver.coarse="none"', "solver.coarse", "none"),
        ("parameters.AMBIENT=2*pi", "parameters.ambient", "2*pi"),
        ("equation.source=x==y", "equation.source", "x==y"),
        ("equation.source=[max(x,y),'1',]", "equation.source", ["max(x,y)", "1"]),
        ("output.probes=[[0.1,0.2],[0,1/2]]", "output.probes", [[0.1, 0.2], [0, 0.5]]),
        ("boundary.ymin.neumann=0", "boundary.ymin", {"neumann": 0}),
        ("boundary.ymin={neumann=sin(x)}", "boundary.ymin", {"neumann": "sin(x)"}),
        (
            "boundary.xmax.robin.value=3",
            "boundary.xmax",
            {"robin": {"alpha": "transfer", "beta": 1, "value": 3}},
        ),
    ],
)
def test_overrides(override, path, expected):
    section, key = path.split(".")
    assert load("plate", [override]).resolved()[section][key] == expected


def test_settings_leave_the_original_alone():
    original = load("waveguide")
    other = original.with_settings(["discretization.method=fd", "parameters.kappa=2"])
    assert other.equation.wavenumber.constant == 2
    assert other.with_settings(["discretization.method=hps"]).discretization.order == 14
    assert original.with_settings([]).resolved() == load("waveguide").resolved()
    added = original.with_settings(["parameters.f=3", "equation.source=2*f"])
    assert added.equation.source[0].constant == 6


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("solver.rank", "SECTION.KEY=VALUE"),
        ("order=8", "did you mean discretization.order"),
        ("parameters.ambiant=3", "nothing uses it; did you mean ambient"),
        ("discretization.cells=[64,", "never closed"),
        ("discretization.cells.0=8", "set it as a whole"),
        ("boundary.xmin={neumann}", "key = value"),
    ],
)
def test_bad_overrides(override, message):
    with pytest.raises(InputError, match=message):
        load("plate", [override])


@seeded
@given(st.integers(0, 999), st.integers(0, 5), st.binary(max_size=3) | st.text("[]{}=\"'.,\n#0x"))
def test_damaged_files_load_or_give_an_input_error(read, start, length, patch):
    content = example_text("plate").encode()
    start, patch = start % len(content), patch.encode() if isinstance(patch, str) else patch
    try:
        assert read(content[:start] + patch + content[start + length :]).dimension == 2
    except InputError as error:
        assert "\n" not in str(error)


@seeded
@given(
    st.lists(
        st.sampled_from("boundary xmin robin equation source parameters a".split()), max_size=4
    ),
    st.text("[]{}()=\"'.,\\1xa ", max_size=10),
)
def test_any_override_applies_or_gives_an_input_error(path, value):
    try:
        assert load("plate", [f"{'.'.join(path)}={value}"]).dimension == 2
    except InputError as error:
        assert "\n" not in str(error)
