"""Running tests that were written for one rank on three."""

from tests.launch import ROOT, mpirun


def on_three_ranks(*files, select=None):
    """Every rank runs the files' tests, slow ones too, in the same order, and all must pass."""
    chosen = "not three_ranks and not one_rank" + (f" and ({select})" if select else "")
    options = [
        "-q",
        "-x",
        "--color=no",
        "--tb=short",
        "-p",
        "no:cacheprovider",
        "-p",
        "no:hypothesispytest",
        "-p",
        "no:xdist",
        "-m",
        "",
        "-k",
        chosen,
    ]
    result = mpirun(3, "-m", "mpi4py", "-m", "pytest", *options, *files, timeout=850, cwd=ROOT)
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.count(" passed") == 3
