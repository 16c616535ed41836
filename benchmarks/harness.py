"""Runs each measurement in a process of its own, with a time limit, and prints the tables.

A *measurement* is a function of this package that returns a dict with `seconds` and any other
figures. This module imports nothing large, since a child's peak memory starts from its parent's.
"""

import importlib
import json
import math
import resource
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
_MARK = "figures: "  # sets them apart from what a peer prints


class Figures(dict):
    """What a measurement returned, with `peak` in bytes; or else its `failure` in words."""

    def __missing__(self, name):
        return math.nan

    def text(self, name, form=".3g"):
        """A figure for a table. The seconds of a failed run say what went wrong."""
        if name == "seconds" and "failure" in self:
            return self["failure"]
        return "" if math.isnan(self[name]) else format(self[name], form)

    def megabytes(self):
        return "" if "failure" in self else f"{self['peak'] / 1e6:,.0f}"


def measure(function, *arguments, limit):
    """Call `module.function` with arguments that JSON can hold."""
    command = [sys.executable, "-m", __name__, function, json.dumps(arguments)]
    try:
        run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=limit)
    except subprocess.TimeoutExpired:
        return Figures(failure=f"over {limit:g}")
    if run.returncode:
        cause = (run.stderr.strip().splitlines() or [f"exit code {run.returncode}"])[-1]
        return Figures(failure=f"failed: {cause[:80]}")
    return Figures(json.loads(run.stdout.rpartition(_MARK)[2].splitlines()[0]))


def fastest(work, patience=3.0, most=5):
    """The least seconds of up to `most` calls within about `patience` seconds, and the result."""
    times = []
    while len(times) < most and sum(times) < patience:
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    return min(times), result


class Report:
    """Prints Markdown, and counts the aims that are missed."""

    def __init__(self):
        self.missed = 0

    def table(self, header, rows):
        """Print each row as soon as it is measured."""
        print(f"\n| {' | '.join(header)} |\n{'|---' * len(header)}|", flush=True)
        for row in rows:
            print(f"| {' | '.join(row)} |", flush=True)
        print()

    def aim(self, claim, value, *, least=-math.inf, most=math.inf):
        """Say whether a figure is within its limit. One that was not measured is not."""
        met = least <= value <= most
        self.missed += not met
        limit = f"at most {most:g}" if most < math.inf else f"at least {least:g}"
        figure = "not measured" if math.isnan(value) else f"{value:.3g}"
        print(f"- {claim}: {figure} ({limit}: {'met' if met else 'NOT MET'})", flush=True)


def _as_child(function, arguments):
    module, name = function.split(".")
    figures = getattr(importlib.import_module(f"{__package__}.{module}"), name)(*arguments)
    unit = 1 if sys.platform == "darwin" else 1024
    figures["peak"] = unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(_MARK + json.dumps(figures, default=float))


if __name__ == "__main__":
    _as_child(sys.argv[1], json.loads(sys.argv[2]))
