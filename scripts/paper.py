#!/usr/bin/env python
"""Repeat the paper's experiments at sizes that fit one core, and print Markdown tables."""

import argparse
import time

from paper_experiments import compression, examples, spectra, stencils, trace_systems

EXPERIMENTS = {
    "refinement": stencils.refinement,
    "slab-width": stencils.slab_width,
    "models": stencils.models,
    "rank": compression.error_against_rank,
    "matrix-free": compression.against_matrix_free,
    "channel": examples.channel,
    "waveguide": examples.waveguide,
    "torus": examples.torus,
    "trace-systems": trace_systems.iterations,
    "spectra": spectra.ranges,
    "normality": spectra.normality,
    "spectrum-of-t": spectra.growth_of_t,
}


def main() -> None:
    listing = "\n".join(f"  {name:<15}{run.__doc__}" for name, run in EXPERIMENTS.items())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"experiments:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="EXPERIMENT", help="by default, all of them")
    parser.add_argument("--toy", action="store_true", help="tiny sizes, to see that it runs")
    options = parser.parse_args()
    for name in options.names:
        if name not in EXPERIMENTS:
            parser.error(f"no experiment is called {name!r}; choose from {', '.join(EXPERIMENTS)}")
    for name in options.names or EXPERIMENTS:
        run, start = EXPERIMENTS[name], time.process_time()
        print(f"## {name}\n\n{run.__doc__}\n")
        for line in run(options.toy):
            print(line, flush=True)
        print(f"\n({time.process_time() - start:.0f} CPU seconds)\n")


if __name__ == "__main__":
    main()
