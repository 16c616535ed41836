"""Runs the command, or a function of `on_ranks.py`, under mpiexec. That needs the mpi extra."""

import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.cases import ROOT

_PATIENCE_SECONDS = 900


def _launch(ranks, *words, **environment):
    # With more ranks than cores, MPICH must sleep while it waits.
    settings = {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1", "PYTHONPATH": str(ROOT), **environment}
    return subprocess.run(
        ["mpiexec", "-n", str(ranks), sys.executable, *map(str, words)],
        env=os.environ | {"MPIEXEC_TIMEOUT": str(_PATIENCE_SECONDS)} | settings,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )


def _call(ranks, function, *arguments):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "call").write_bytes(pickle.dumps((function, arguments)))
        done = _launch(ranks, "-m", "mpi4py", "-m", "tests.mpi.on_ranks", folder)
        assert done.returncode == 0, done.stderr
        return [pickle.loads(Path(folder, str(rank)).read_bytes()) for rank in range(ranks)]


@pytest.fixture(scope="session")
def launch():
    """`launch(ranks, *words)` is the finished process of `python words` on so many ranks."""
    return _launch


@pytest.fixture(scope="session")
def call():
    """`call(ranks, name, *arguments)` is what that function of `on_ranks.py` gives on each rank."""
    return _call
