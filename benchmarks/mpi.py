"""The method "petsc" on the repressilator: time and memory on 1, 2 and 4 ranks.

Run `python benchmarks/mpi.py` with the mpi extra installed and `mpiexec` on the path. Two ranks
must be at least 1.4 times as fast as one, and each of four must peak at no more than 40% of the
memory of one. The times mean something only where each rank has a core to itself.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

MODEL = Path(__file__).resolve().parent.parent / "tests" / "models" / "repressilator.ant"
MEAN = 17.09186609
LEAST_SPEED_UP = 1.4
MOST_MEMORY_SHARE = 0.4


def main(size=199, ranks=(1, 2, 4)):
    """Print a Markdown table for MEGs of this size. Returns whether both aims are met."""
    runs = {count: launch(count, size) for count in ranks}
    first = runs[ranks[0]]
    print(f"`repressilator`, {first['states']:,} states, {os.cpu_count()} cores\n")
    print(
        "| Ranks | Seconds | Speed-up | Iterations | Largest peak of a rank (MB) | Share of first "
        "| Bytes per state | Error bound of the solve |"
    )
    print("|---:" * 8 + "|")
    for count, run in runs.items():
        print(
            f"| {count} | {run['seconds']:.1f} | {first['seconds'] / run['seconds']:.2f} "
            f"| {run['iterations']} | {run['peak'] / 1e6:.0f} | {run['peak'] / first['peak']:.0%} "
            f"| {run['growth'] / run['states']:.0f} | {run['iteration_bound']:.1e} |"
        )
    aims = {}
    if {1, 2} <= runs.keys():
        aims[f"Two ranks are at least {LEAST_SPEED_UP} times as fast as one"] = (
            runs[1]["seconds"] >= LEAST_SPEED_UP * runs[2]["seconds"]
        )
    if {1, 4} <= runs.keys():
        aims[f"Each of four ranks peaks at {MOST_MEMORY_SHARE:.0%} of one rank or less"] = (
            runs[4]["peak"] <= MOST_MEMORY_SHARE * runs[1]["peak"]
        )
    for aim, met in aims.items():
        print(f"\n{aim}: {'met' if met else 'NOT MET'}.")
    return all(aims.values())


def launch(ranks, size):
    """The figures of one run under mpiexec, once its answer is checked."""
    environment = dict(os.environ)
    if ranks > os.cpu_count():
        environment["MPIR_CVAR_CH4_PROGRESS_THROTTLE"] = "1"  # MPICH sleeps instead of spinning
    command = ["mpiexec", "-n", str(ranks), sys.executable, __file__, "--as-rank", f"--size={size}"]
    done = subprocess.run(command, stdout=subprocess.PIPE, check=True, env=environment)
    run = json.loads(done.stdout.splitlines()[-1])
    if size >= 99 and any(abs(mean - MEAN) > 1e-7 for mean in run["means"]):
        raise SystemExit(f"Wrong means on {ranks} rank(s): {run['means']}, not {MEAN}.")
    return run


def work_as_rank(size):
    """Solve, after a tiny solve that loads the kernels, and print the figures as JSON."""
    import warnings

    from mpi4py import MPI

    import sbml_dcme as dcme

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dcme.AccuracyWarning)
        dcme.steady_state(MODEL, sizes=[5] * 3, method="petsc")
    idle, started = peak_bytes(), time.perf_counter()
    result = dcme.steady_state(MODEL, sizes=[size] * 3, method="petsc")
    figures = {
        **result.info,
        "stages": result.info["seconds"],
        "seconds": time.perf_counter() - started,
        "peak": MPI.COMM_WORLD.allreduce(peak_bytes(), MPI.MAX),
        "growth": MPI.COMM_WORLD.allreduce(peak_bytes() - idle),
        "means": result.moments["mean"].tolist(),
    }
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(figures))


def peak_bytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=199, help="of each MEG (default 199)")
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2, 4])
    parser.add_argument("--as-rank", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.as_rank:
        work_as_rank(options.size)
    else:
        sys.exit(not main(options.size, options.ranks))
