"""Runs each measurement in a process of its own, with a time limit, and prints the tables.

A *measurement* is a function of this package that returns a dict with `seconds` and any other
figures. This module imports nothing large, since a child's peak memory starts from its parent's.
"""

import importlib
import json
import math
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
Values = dict[str, Any]
"""What a measurement returns."""

_MARK = "figures: "  # sets them apart from what a peer prints


class Figures(dict[str, Any]):
    """What a measurement returned, with `peak` in bytes; or else its `failure` in words."""

    def __missing__(self, name: str) -> float:
        return math.nan

    def text(self, name: str, form: str = ".3g") -> str:
        """A figure for a table. The seconds of a failed run say what went wrong."""
        if name == "seconds" and "failure" in self:
            return self["failure"]
        return "" if math.isnan(self[name]) else format(self[name], form)

    def row(self, label: str, forms: dict[str, str]) -> list[str]:
        """A label, then the named figures in their formats."""
        return [label, *(self.text(name, form) for name, form in forms.items())]

    def megabytes(self) -> str:
        """The peak for a table."""
        return "" if "failure" in self else f"{self['peak'] / 1e6:,.0f}"


def measure(function: str, *arguments: Any, limit: float, ranks: int = 0) -> Figures:
    """Call `module.function` with arguments that JSON can hold; with `ranks`, under mpiexec."""
    command = [sys.executable, "-m", __name__, function, json.dumps(arguments)]
    environment = dict(os.environ)
    if ranks:
        command = ["mpiexec", "-n", str(ranks), *command]
        environment["MPIEXEC_TIMEOUT"] = f"{limit:.0f}"
    if ranks > (os.cpu_count() or 1):
        environment["MPIR_CVAR_CH4_PROGRESS_THROTTLE"] = "1"  # MPICH sleeps instead of spinning
    try:
        run = subprocess.run(
            command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=limit
        )
    except FileNotFoundError:
        return Figures(failure=f"failed: no {command[0]}")
    except subprocess.TimeoutExpired:
        return Figures(failure=f"over {limit:g}")
    if run.returncode:
        cause = (run.stderr.strip().splitlines() or [f"exit code {run.returncode}"])[-1]
        return Figures(failure=f"failed: {cause[:80]}")
    return Figures(json.loads(run.stdout.rpartition(_MARK)[2].splitlines()[0]))


def fastest(work: Callable[[], Any], patience: float = 3.0, most: int = 5) -> tuple[float, Any]:
    """The least seconds of up to `most` calls within about `patience` seconds, and the result."""
    times: list[float] = []
    while len(times) < most and sum(times) < patience:
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    return min(times), result


class Report:
    """Prints Markdown, and counts the aims that are missed."""

    def __init__(self) -> None:
        self.missed = 0

    def table(self, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
        """Print each row as soon as it is measured."""
        print(f"\n| {' | '.join(header)} |\n{'|---' * len(header)}|", flush=True)
        for row in rows:
            print(f"| {' | '.join(row)} |", flush=True)
        print()

    def aim(
        self, claim: str, value: float, *, least: float = -math.inf, most: float = math.inf
    ) -> None:
        """Say whether a figure is within its limit. One that was not measured is not."""
        met = least <= value <= most
        self.missed += not met
        limit = f"at most {most:g}" if most < math.inf else f"at least {least:g}"
        figure = "not measured" if math.isnan(value) else f"{value:.3g}"
        print(f"- {claim}: {figure} ({limit}: {'met' if met else 'NOT MET'})", flush=True)


def peak_bytes() -> int:
    """The most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _as_child(function: str, arguments: list[Any]) -> None:
    module, name = function.split(".")
    if figures := getattr(importlib.import_module(f"{__package__}.{module}"), name)(*arguments):
        print(_MARK + json.dumps({"peak": peak_bytes(), **figures}, default=float))


if __name__ == "__main__":
    _as_child(sys.argv[1], json.loads(sys.argv[2]))
