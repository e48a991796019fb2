import pytest

import slabmpi
from slabmpi.cli import main
from slabmpi.cli.arguments import COMMANDS, parse


@pytest.mark.parametrize(
    ("line", "petsc"),
    [
        ("solve poisson -ksp_monitor --quiet -ksp_type bcgs", "-ksp_monitor -ksp_type bcgs"),
        ("solve poisson -ksp_divtol -1 -shift -.5e-3 --quiet", "-ksp_divtol -1 -shift -.5e-3"),
        ("solve -ksp_type bcgs -log_view poisson --quiet", "-ksp_type bcgs -log_view"),
        ("-ksp_monitor solve --quiet poisson", "-ksp_monitor"),
        ("solve --quiet --set a.b=1 -log_view poisson", "-log_view"),
        ("solve poisson --quiet -options_file poisson", "-options_file poisson"),
    ],
)
def test_petscs_options_are_set_apart(line, petsc):
    options = parse(line.split())
    assert (options.problem, options.quiet, options.petsc) == ("poisson", True, petsc.split())


def test_the_run_without_a_command_takes_petscs_options():
    options = parse(["-log_view", ":log.txt"])
    assert (options.command, options.petsc) == (None, ["-log_view", ":log.txt"])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve", "PROBLEM"),
        ("solve poisson --outpt u.h5", "unknown arguments: --outpt u.h5"),
        ("solve poisson --out u.h5", "unknown arguments"),
        ("solve poisson -output u.h5", "unknown arguments"),
        ("solve poisson -n 4", "unknown arguments"),
        ("examples -ksp_monitor", "unknown arguments"),
        ("-ksp_monitor examples", "-ksp_monitor"),
        ("slove poisson", "try `slabmpi solve`"),
        ("mine.toml", "try `slabmpi solve mine.toml`"),
        ("plan poisson --ranks 0", "at least 1"),
        ("plot u.h5 --part phase", "modulus"),
    ],
)
def test_a_mistake_gets_one_line_and_status_2(line, message, capsys):
    assert main(line.split()) == 2
    output, errors = capsys.readouterr()
    assert output == "" and errors.count("\n") == 1 and message in errors


def test_version(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"slabmpi {slabmpi.__version__}\n"


@pytest.mark.parametrize("command", COMMANDS)
def test_help_shows_examples_that_parse(command, capsys):
    assert main([command, "--help"]) == 0
    examples = capsys.readouterr().out.split("examples:\n")[1].splitlines()
    assert examples
    for example in examples:
        words = example.split("#")[0].split(">")[0].split()
        assert parse(words[1:]).command == command
