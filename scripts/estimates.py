"""Try the error estimate on random problems with known solutions, and print a table."""

import argparse
from collections.abc import Sequence

import numpy as np
from known_answers.trials import Trial, run


def row(name: str, trials: Sequence[Trial]) -> str:
    errors, ratios = np.array([(trial.error, trial.ratio) for trial in trials]).T
    close = np.sum((ratios >= 1 / 3) & (ratios <= 3))
    figures = [f"{value:.2g}" for value in (ratios.min(), np.median(ratios), ratios.max())]
    span = f"{errors.min():.0e} to {errors.max():.0e}"
    return f"| {name} | {len(trials)} | {span} | {close} | {' | '.join(figures)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=396)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--verbose", action="store_true", help="print every problem")
    options, trials = parser.parse_args(), []
    for number in range(options.problems):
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
