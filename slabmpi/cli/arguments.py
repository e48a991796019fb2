"""The commands' arguments and help texts, and which words belong to PETSc."""

import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace, RawDescriptionHelpFormatter
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any, NoReturn

import slabmpi
from slabmpi.errors import InputError

DESCRIPTION = """\
Solves -div(a grad u) + b . grad u + (c - k^2) u = f in two or three dimensions.
Without a command it solves a small problem with a known solution."""

EXAMPLES = """\
examples:
  slabmpi examples poisson > mine.toml
  mpiexec -n 4 slabmpi solve mine.toml --output mine.h5 --report mine.json
  slabmpi plot mine.h5
  slabmpi solve --help

exit status:
  0 solved, 2 bad input or set-up, 3 no trustworthy solution,
  75 stopped early with a checkpoint, 1 anything else"""

# For each command: what it does, and examples.
COMMANDS = {
    "solve": (
        "solve a problem",
        "solve waveguide --output guide.h5 --report guide.json",
        "solve seismic --probes shots.npy --verify",
        "solve mine.toml --set 'discretization.cells=[64,64]' --set solver.method=direct",
        "solve mine.toml -ksp_monitor -log_view    # options with one dash go to PETSc",
    ),
    "examples": ("list the built-in problems, or print one", "examples torus > mine.toml"),
    "plan": ("estimate sizes, memory and time without solving", "plan torus --ranks 16"),
    "probe": (
        "print values, gradients or fluxes of a saved solution",
        "probe mine.h5 0.5,0.5 -1,0.25",
        "probe series.h5 0.5,0.5 --time 0.2",
        "probe mine.h5 --line -1,0:1,0:101 --gradient",
        "probe mine.h5 --flux xmin --flux xmax",
    ),
    "plot": (
        "draw a saved solution, a problem's field, or a report's convergence history",
        "plot mine.h5 --part modulus --output modulus.png",
        "plot cube.h5 --slice z=0.25 --slice z=0.75",
        "plot seismic --field speed --depth-down",
        "plot mine.toml --field diffusion --set 'discretization.cells=[64,64]'",
        "plot mine.json",
    ),
    "spectrum": (
        "find the eigenvalues and condition number of the interface system",
        "spectrum mine.toml --report spectrum.json",
    ),
    "doctor": (
        "check that MPI, its launcher, PETSc and BLAS fit together",
        "doctor    # also try it under your launcher: srun -n 2 slabmpi doctor",
    ),
}

_PETSC_OPTION = re.compile(r"-[A-Za-z]\w+")
_NEGATIVE = re.compile(r"-\.?\d")
_OURS_WITH_ONE_DASH = {
    "-set",
    "-output",
    "-report",
    "-quiet",
    "-checkpoint",
    "-probes",
    "-verify",
    "-np",
}


class _Parser(ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that worked once would have to work for ever.
        super().__init__(
            allow_abbrev=False, formatter_class=RawDescriptionHelpFormatter, **settings
        )

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def parse(words: Sequence[str]) -> Namespace:
    """The options, with PETSc's words as `.petsc`. Raises SystemExit after printing help."""
    ours, petsc = _split(words)
    parser, commands = _parsers()
    if ours and ours[0] not in COMMANDS and not ours[0].startswith("-"):
        nearest = get_close_matches(ours[0], COMMANDS, n=1)
        guess = nearest[0] if nearest else f"solve {ours[0]}"
        parser.error(f"'{ours[0]}' is not a command; try `slabmpi {guess}`")
    if ours[:1] == ["probe"]:
        # A leading blank keeps argparse from taking -1,2 for an option.
        ours = [f" {word}" if _NEGATIVE.match(word) else word for word in ours]
    options, unknown = parser.parse_known_args(ours)
    if options.command == "probe":
        # argparse gives up on optional positionals that come after an option.
        options.points += [word for word in unknown if not word.startswith("-")]
        unknown = unknown if any(word.startswith("-") for word in unknown) else []
    if unknown:
        commands.get(options.command, parser).error(f"unknown arguments: {' '.join(unknown)}")
    if options.version:  # not argparse's own action: looking the version up slows every start
        print(f"slabmpi {slabmpi.__version__}")
        parser.exit()
    options.petsc = petsc
    return options


def _split(words: Sequence[str]) -> tuple[list[str], list[str]]:
    """Our words and PETSc's, which are options with one dash and the value after each."""
    ours: list[str] = []
    petsc: list[str] = []
    for previous, word in zip(["", *words], words, strict=False):
        is_value = (
            _is_petsc_option(previous)
            and (not word.startswith("-") or _NEGATIVE.match(word))
            and not (word in COMMANDS and not ours)
            and not (names_problem(word) and not any(map(names_problem, ours)))
        )
        (petsc if is_value or _is_petsc_option(word) else ours).append(word)
    if ours and ours[0] in COMMANDS.keys() - {"solve", "spectrum"}:
        return list(words), []
    return ours, petsc


def _is_petsc_option(word: str) -> bool:
    return bool(_PETSC_OPTION.fullmatch(word)) and word not in _OURS_WITH_ONE_DASH


def names_problem(word: str) -> bool:
    from slabmpi.problem import example_names

    return word.lower().endswith(".toml") or word in example_names()


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise ArgumentTypeError(f"'{text}' is not a whole number of at least 1")
    return int(text)


def _parsers() -> tuple[_Parser, dict[str, _Parser]]:
    parser = _Parser(prog="slabmpi", description=DESCRIPTION, epilog=EXAMPLES)
    parser.add_argument("--version", action="store_true", help="show the version and exit")
    parser.set_defaults(
        report=None, output=None, probes=None, checkpoint=None, quiet=False, verify=False
    )
    group = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    commands = {
        name: group.add_parser(
            name,
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            epilog="\n  slabmpi ".join(["examples:", *examples]),
        )
        for name, (purpose, *examples) in COMMANDS.items()
    }

    for name in ("solve", "plan", "spectrum"):
        add = commands[name].add_argument
        add("problem", metavar="PROBLEM", help="a TOML file, or the name of a built-in example")
        add("--report", metavar="FILE.json", help="write the results as JSON")

    for name in ("solve", "plan", "spectrum", "plot"):
        commands[name].add_argument(
            "--set",
            action="append",
            default=[],
            metavar="KEY=VALUE",
            help="override a key of the problem, with a TOML value or a bare word",
        )

    add = commands["solve"].add_argument
    add("--output", metavar="FILE.h5", help="write the solution, and FILE.xdmf for ParaView")
    add(
        "--probes",
        metavar="FILE.csv",
        help="write all probes for every source or snapshot; or .npy",
    )
    add("--verify", action="store_true", help="solve again on a finer discretization, and compare")
    add("--checkpoint", metavar="DIR", help="keep finished work in DIR, and resume from it")
    add("--quiet", action="store_true", help="print only warnings and errors")

    add = commands["plan"].add_argument
    add("--ranks", type=_count, default=1, metavar="N", help="the number of ranks (default: 1)")

    commands["examples"].add_argument("name", nargs="?", metavar="NAME")

    add = commands["probe"].add_argument
    add("file", metavar="FILE.h5", help="a solution file")
    add("points", nargs="*", default=[], metavar="X,Y[,Z]", help="physical coordinates")
    add(
        "--line",
        action="append",
        metavar="X,Y:X,Y:N",
        help="N points from one end to the other, each printed before its values",
    )
    add("--gradient", action="store_true", help="print the gradient instead of the value")
    add(
        "--flux",
        action="append",
        metavar="FACE",
        help="print the integral of n . (a grad u) over a face, such as xmin",
    )

    add = commands["plot"].add_argument
    add("file", metavar="FILE", help="a solution file, a report, or with --field a problem")
    add("--field", metavar="NAME", help="a coefficient, source or parameter of the problem")
    add(
        "--output", metavar="FILE.png", help="the picture; also .pdf or .svg (default: beside FILE)"
    )
    add(
        "--part",
        choices=["real", "imaginary", "modulus"],
        help="(default: real; with --field, imaginary too)",
    )
    add(
        "--scale",
        choices=["linear", "log"],
        help="(default: log for a coefficient that spans decades)",
    )
    add("--depth-down", action="store_true", help="let the last axis point down")
    add(
        "--slice",
        action="append",
        default=[],
        metavar="AXIS=VALUE",
        help="where to cut in 3D: x, y, z, or s1, s2, s3 under a map (default: the middles)",
    )

    for name, time, source in (
        ("probe", "the last", "all, a column each"),
        ("plot", "the last; with --field, 0", "0"),
    ):
        add = commands[name].add_argument
        add("--time", type=float, metavar="T", help=f"the time of a snapshot (default: {time})")
        add("--source", type=int, metavar="N", help=f"which source, from 0 (default: {source})")
    return parser, commands
