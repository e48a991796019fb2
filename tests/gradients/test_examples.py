"""The two inversions, in their reduced versions."""

import re

import pytest

from tests.launch import ROOT, mpirun


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "misfit", "error"), [("waveform_inversion", 0.5, 0.99), ("resistivity", 0.05, 0.8)]
)
def test_an_inversion_comes_closer_to_the_truth_and_ends_in_a_picture(
    name, misfit, error, tmp_path
):
    result = mpirun(
        2, ROOT / "scripts" / "examples" / f"{name}.py", tmp_path / "found.png", "--quick"
    )
    assert result.returncode == 0, result.stderr
    found = re.search(r"misfit (\S+) and error (\S+) of", result.stdout)
    assert float(found[1]) < misfit and float(found[2]) < error
    assert (tmp_path / "found.png").read_bytes().startswith(b"\x89PNG")
