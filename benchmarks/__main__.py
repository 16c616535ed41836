"""Runs the benchmarks and prints Markdown tables. Exits with 1 if an aim is missed.

The peers come with `pip install ".[benchmark,tellurium]"`. Use an otherwise idle machine.
"""

import argparse
import os
import platform
import sys
from collections.abc import Callable

from benchmarks.bursts import bursts
from benchmarks.fitting_suites import all_layers, genes, likelihoods, linear
from benchmarks.harness import Report, measure
from benchmarks.landscapes import landscapes
from benchmarks.linear_noise import linear_noise
from benchmarks.other_suites import load_time, mpi, studies, time_course
from benchmarks.simulation import leaps, simulation
from benchmarks.states import states
from benchmarks.steady_suites import building, large, multilevel, paper, sizing, startup
from benchmarks.tensor import tensor

_USUAL: tuple[Callable[[Report, bool], None], ...] = (
    paper,
    building,
    multilevel,
    large,
    sizing,
    startup,
    time_course,
    studies,
    load_time,
)
_USUAL += (states, bursts, likelihoods, linear, landscapes, simulation, leaps, tensor)
_USUAL += (linear_noise,)
_SUITES = {suite.__name__: suite for suite in (*_USUAL, genes, all_layers, mpi)}


def main() -> int:
    """Run the suites named on the command line."""
    summaries = (f"  {name:12} {suite.__doc__}" for name, suite in _SUITES.items())
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog="\n".join(["suites:", *summaries]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "suites", nargs="*", metavar="SUITE", help="default: all but genes, all_layers, mpi"
    )
    parser.add_argument("--quick", action="store_true", help="small sizes, to check the setup")
    options = parser.parse_args()
    if unknown := set(options.suites) - _SUITES.keys():
        parser.error(f"unknown suite {min(unknown)}; choose from {', '.join(_SUITES)}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    if failure := measure("ours.warm_up", limit=600).get("failure"):
        parser.exit(1, f"The package does not run: {failure}\n")
    report = Report()
    for suite in [_SUITES[name] for name in options.suites] or _USUAL:
        print(f"\n## {suite.__name__}\n\n{suite.__doc__}", flush=True)
        suite(report, options.quick)
    return int(report.missed > 0)


if __name__ == "__main__":
    sys.exit(main())
