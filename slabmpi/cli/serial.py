"""The commands that need no MPI: `examples`, `plan`, `probe` and `plot`."""

from argparse import Namespace

from slabmpi.cli.paths import refuse_overwriting
from slabmpi.cli.plot import plot
from slabmpi.cli.probe import probe
from slabmpi.io.atomic import AtomicFile
from slabmpi.problem import example_names, example_summary, example_text, load


def examples(options: Namespace) -> None:
    if options.name is not None:
        print(example_text(options.name), end="")
        return
    width = max(map(len, example_names()))
    for name in example_names():
        print(f"{name:<{width}}  {example_summary(name)}")


def plan(options: Namespace) -> None:
    problem = load(options.problem, options.set)
    if options.report is not None:
        refuse_overwriting({"--report": options.report}, options.problem, problem)
        AtomicFile(options.report).discard()

    from slabmpi import planning
    from slabmpi.io.report import write_report
    from slabmpi.planning.first_grid import with_first_grid

    result = planning.plan(with_first_grid(problem), options.ranks, volume=False)
    if options.report is not None:
        write_report(result.as_dict(), options.report)
    print(result)


COMMANDS = {"examples": examples, "plan": plan, "probe": probe, "plot": plot}
