"""scripts/paper.py runs, and its comparison systems describe the solver's problems."""

import numpy as np
import pytest

from tests.launch import ROOT, python

SCRIPTS = ROOT / "scripts"


@pytest.mark.slow
def test_every_experiment_prints_a_table_at_toy_sizes():
    result = python(SCRIPTS / "paper.py", "--toy")
    assert result.returncode == 0, result.stderr
    tables = {
        section.split()[0]: [line.split("|")[1:-1] for line in section.splitlines() if "| " in line]
        for section in result.stdout.split("## ")[1:]
    }
    manual = (ROOT / "docs" / "paper.md").read_text(encoding="utf-8")
    for name, (titles, *rows) in tables.items():
        assert rows and all(len(row) == len(titles) for row in rows)
        assert f"`{name}`" in manual
    assert "nan" not in result.stdout
    _, with_t, with_impedance, _ = tables["trace-systems"]
    assert float(with_t[-1]) < 1e-6 and float(with_impedance[-1]) < 1e-6


def test_the_separable_systems_take_the_papers_iterations_to_one_answer(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    from paper_experiments.common import gmres
    from paper_experiments.stencils import point_source

    system, load, _ = point_source(32, 8)
    volume, _ = gmres(system.a(), load)
    assert volume[15, 15, 15] == pytest.approx(0.0459434172444, rel=1e-6)
    for matrices, reduced in zip((system.t, system.s), system.reduced_loads(load), strict=True):
        traces, iterations = gmres(system.product(matrices), reduced)
        np.testing.assert_allclose(traces, volume[system.cuts], rtol=1e-5)
    assert iterations == 19
