"""Try the error estimate on random problems with known solutions, and print a table.

With --accuracy, ask for that instead of giving a grid, and count the problems that reach it.
"""

import argparse
from collections.abc import Sequence

import numpy as np
from known_answers.trials import Attempt, Trial, attempt, run


def row(name: str, trials: Sequence[Trial]) -> str:
    errors, ratios = np.array([(trial.error, trial.ratio) for trial in trials]).T
    close = np.sum((ratios >= 1 / 3) & (ratios <= 3))
    figures = [f"{value:.2g}" for value in (ratios.min(), np.median(ratios), ratios.max())]
    span = f"{errors.min():.0e} to {errors.max():.0e}"
    return f"| {name} | {len(trials)} | {span} | {close} | {' | '.join(figures)} |"


def attempts_row(name: str, attempts: Sequence[Attempt]) -> str:
    errors = np.array([one.error for one in attempts])
    counts = len(errors), np.sum(errors <= 1), np.sum(errors > 1), np.isnan(errors).sum()
    seconds = np.median([one.seconds for one in attempts])
    figures = *counts, f"{np.nan_to_num(errors).max():.2g}", f"{seconds:.1f} s"
    return f"| {name} | {' | '.join(map(str, figures))} |"


def try_accuracy(options: argparse.Namespace) -> None:
    attempts = []
    for number in range(options.problems or 132):
        attempts.append(attempt(number, options.seed, options.accuracy))
        if options.verbose:
            print(*attempts[-1], flush=True)
    print("| Problems | Number | Reached | Claimed, not reached | Status 3 | Worst | Median time |")
    print("|---" * 7 + "|")
    for name in dict.fromkeys(one.family for one in attempts):
        print(attempts_row(name, [one for one in attempts if one.family == name]))
    for dimension in sorted({one.dimension for one in attempts}):
        print(
            attempts_row(f"{dimension}D", [one for one in attempts if one.dimension == dimension])
        )
    print(attempts_row("all", attempts))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, help="how many (396, or 132 with --accuracy)")
    parser.add_argument("--accuracy", type=float)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--verbose", action="store_true", help="print every problem")
    options, trials = parser.parse_args(), []
    if options.accuracy:
        return try_accuracy(options)
    for number in range(options.problems or 396):
        trials.append(trial := run(number, options.seed))
        if options.verbose:
            print(*trial[:4], *(f"{value:.2g}" for value in (*trial[4:], trial.ratio)), flush=True)
    print("| Problems | Number | True errors | Within a factor of 3 | Least | Median | Greatest |")
    print("|---" * 7 + "|")
    for key in ("family", "method"):
        for name in dict.fromkeys(getattr(trial, key) for trial in trials):
            print(row(name, [trial for trial in trials if getattr(trial, key) == name]))
    print(row("all", trials))


if __name__ == "__main__":
    main()
