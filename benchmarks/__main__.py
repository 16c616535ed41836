"""Runs the benchmarks and prints Markdown tables. Exits with 1 if an aim is missed.

The peers come with `pip install ".[benchmark]"`. Use an otherwise idle machine.
"""

import argparse
import ast
import os
import platform
import subprocess
import sys
from pathlib import Path

from benchmarks.harness import ROOT, Report, measure
from benchmarks.suites import SUITES

_SCRIPT_LIMIT = 1800
_ONLY_BY_NAME = {"mpi"}  # it needs mpiexec and PETSc


def scripts():
    """The other modules here that have a `main`, each with the first line of its docstring."""
    found = {}
    for path in sorted(Path(__file__).parent.glob("[!_]*.py")):
        module = ast.parse(path.read_text())
        if any(isinstance(node, ast.FunctionDef) and node.name == "main" for node in module.body):
            found[path.stem] = ast.get_docstring(module).splitlines()[0]
    return found


def run_script(name):
    """Whether the script ended well and in time."""
    print(flush=True)
    try:
        command = [sys.executable, "-m", f"{__package__}.{name}"]
        return subprocess.run(command, cwd=ROOT, timeout=_SCRIPT_LIMIT).returncode == 0
    except subprocess.TimeoutExpired:
        print(f"Stopped after {_SCRIPT_LIMIT} s.")
        return False


def main():
    summaries = {name: suite.__doc__ for name, suite in SUITES.items()} | scripts()
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog="suites:\n" + "\n".join(f"  {name:12} {text}" for name, text in summaries.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("suites", nargs="*", metavar="SUITE", help="by default, all but mpi")
    parser.add_argument("--quick", action="store_true", help="small sizes, to check the setup")
    options = parser.parse_args()
    if unknown := set(options.suites) - summaries.keys():
        parser.error(f"unknown suite {min(unknown)}; choose from {', '.join(summaries)}")
    usual = SUITES if options.quick else [name for name in summaries if name not in _ONLY_BY_NAME]
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    if failure := measure("ours.warm_up", limit=_SCRIPT_LIMIT).get("failure"):
        parser.exit(1, f"The package does not run: {failure}\n")
    report = Report()
    for name in options.suites or usual:
        print(f"\n## {name}\n\n{summaries[name]}", flush=True)
        if name in SUITES:
            SUITES[name](report, options.quick)
        else:
            report.missed += not run_script(name)
    return int(report.missed > 0)


if __name__ == "__main__":
    sys.exit(main())
