"""The manual's commands and code, run as a reader would type them."""

import os
import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest

from tests.launch import ROOT, mpirun, python, require_mpi

BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

# The real ones would run these tests again, or need a cluster.
STAND_INS = {
    "scripts/test": f"test -x {shlex.quote(str(ROOT / 'scripts/test'))}",
    "bin/sbatch": 'while [[ $1 == --* ]]; do shift; done; test -f "$1" -a -f "$2"',
}
# For a Python that scripts/setup did not make, where the real scripts/run would install another.
RUN = 'n=2; [[ $1 != -n ]] || { n=$2; shift 2; }; exec mpiexec -n "$n" python -m slabmpi "$@"'


@pytest.fixture
def folder(tmp_path):
    require_mpi()
    interpreter = shlex.quote(sys.executable)
    set_up = Path(os.environ.get("SLABMPI_VENV", "/")).resolve() == Path(sys.prefix).resolve()
    programs = STAND_INS | {
        "scripts/run": f'exec {shlex.quote(str(ROOT / "scripts/run"))} "$@"' if set_up else RUN,
        "bin/python": f'exec {interpreter} "$@"',
        "bin/slabmpi": f'exec {interpreter} -m slabmpi "$@"',
    }
    for name, text in programs.items():
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(f"#!/usr/bin/env bash\n{text}\n")
        path.chmod(0o755)
    return tmp_path


def shell(script, **options):
    """Through `python`, for its environment and its time-out."""
    become = "import os, sys; os.execvp('bash', ['bash', '-c', sys.argv[1]])"
    return python("-c", become, script, **options)


def follow(page, folder):
    """Save each file under the name last given before it, and run each command; the output."""
    text, printed = (ROOT / page).read_text(), ""
    for block in BLOCK.finditer(text):
        language, code = block.groups()
        if language != "sh":
            name = re.findall(r"this\sas\s`(.+?)`", text[: block.start()])[-1]
            (folder / name).write_text(code)
            continue
        script = f"set -e; PATH=$PWD/bin:$PATH\n{code}"
        result = shell(script, cwd=folder, env={"CHECKOUT": str(ROOT)})
        assert result.returncode == 0 and "warning" not in result.stderr, code + result.stderr
        for promise in re.findall(r"# prints (.*)", code):
            for number in re.findall(r"\d+\.\d+", promise):
                assert number in result.stdout, code
        for name in re.findall(r"(?:# writes|--output|--report) (\S+)", code):
            assert "sbatch" in code or (folder / name).stat().st_size > 0
        printed += result.stdout
    return printed


def test_the_readme(folder):
    printed = follow("README.md", folder)
    assert float(re.search(r"error +(\S+) relative", printed)[1]) < 1e-6
    assert "solved lens" in printed


@pytest.mark.slow
def test_the_tutorial(folder):
    printed = follow("docs/tutorial.md", folder)
    assert "PETSc on 2 ranks" in printed and "plan for heater" in printed


@pytest.mark.parametrize("page", ["python.md", "gradients.md"])
def test_the_python_pages(page, tmp_path):
    ((_, code),) = BLOCK.findall((ROOT / "docs" / page).read_text())
    result = mpirun(2, "-c", code, cwd=tmp_path)
    assert result.returncode == 0, result.stderr


def test_the_gallery_is_what_its_script_makes():
    made = runpy.run_path(str(ROOT / "scripts" / "gallery.py"))["page"]()
    assert (ROOT / "docs" / "gallery.md").read_text() == made


def prose(page):
    return BLOCK.sub("", page.read_text())


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_readme_lists_every_page():
    readme, *others = PAGES
    assert [page.name for page in others if f"(docs/{page.name}) |" not in prose(readme)] == []
