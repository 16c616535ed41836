"""Requests to the process that runs Antimony and libSBML.

The process starts at the first request, ends with the interpreter, and is replaced if it dies. Its
limit is on processor time, so a busy machine changes no outcome.
"""

import atexit
import contextlib
import marshal
import os
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from sbml_dcme.errors import ModelError
from sbml_dcme.importer.limits import conversion_seconds, validation_seconds

LONGEST_CACHED = 100_000
"""The replies to the last few texts of up to this many characters are kept."""

_HAS_TIMER = hasattr(signal, "setitimer")
"""Whether the process can stop itself at its limit. On Windows it is watched from here."""

_STARTING_SECONDS = 2.0
"""The processor time allowed for loading the libraries, which a watcher cannot tell apart."""

SbmlError = tuple[int, int, str]
"""An error that libSBML finds: the number of the rule, the line, and what is wrong."""


class Reply(NamedTuple):
    """SBML text, or else the library's complaint.

    `details` are the models of an Antimony text, or the errors of an SBML one.
    """

    succeeded: bool
    text: str
    details: list[Any]


class _Converter:
    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        """Start afresh. A forked child must share neither its parent's process nor its lock."""
        self._lock = threading.Lock()
        self._process: Any = None

    def ask(self, job: str, text: str, folder: str, seconds: float) -> Reply | None:
        """The reply, or None if the process died."""
        search_path = [os.path.abspath(entry) for entry in sys.path if entry]
        request = (job, text, folder, seconds if _HAS_TIMER else 0, search_path)
        with self._lock:
            if self._process is None or self._process.poll() is not None:
                self.stop()
                self._process = _start()
            reply = None
            try:
                watch = contextlib.nullcontext() if _HAS_TIMER else _watched(self._process, seconds)
                with contextlib.suppress(EOFError, OSError, ValueError), watch:
                    marshal.dump(request, self._process.stdin)
                    self._process.stdin.flush()
                    reply = Reply(*marshal.load(self._process.stdout))
            finally:
                if reply is None:
                    self.stop()
            return reply

    def stop(self) -> None:
        """End the process, if there is one."""
        process, self._process = self._process, None
        if process:
            with contextlib.suppress(OSError), process:
                process.kill()


@contextlib.contextmanager
def _watched(process: subprocess.Popen[bytes], seconds: float) -> Iterator[None]:
    """End a process that spends more than that much processor time within this context."""
    import psutil

    def spent() -> float:
        # In a virtual environment on Windows, the process only launches the interpreter.
        first = psutil.Process(process.pid)
        return sum(sum(one.cpu_times()[:2]) for one in (first, *first.children()))

    def watch() -> None:
        with contextlib.suppress(psutil.Error):
            limit = spent() + _STARTING_SECONDS + seconds
            while not finished.wait(0.1):
                if spent() > limit:
                    process.kill()

    finished = threading.Event()
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        finished.set()


def _start() -> subprocess.Popen[bytes]:
    script = Path(__file__).with_name("converter_process.py")
    try:
        return subprocess.Popen(
            [sys.executable, "-I", "-S", str(script)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
    except OSError as error:
        raise ModelError(
            f"Cannot start the process that converts this model ({error}). "
            "Load it as flat SBML of Level 2 or 3, which needs none."
        ) from None


_converter = _Converter()
atexit.register(_converter.stop)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_converter.forget)


def convert(job: str, text: str, imports: Mapping[str, str], label: str) -> Reply:
    """Do the job "antimony", "sbml" or "validate". The library finds no files but `imports`."""
    if imports or len(text) > LONGEST_CACHED:
        return _convert(job, text, label, imports)
    return _convert_once(job, text, label)


@lru_cache(maxsize=32)
def _convert_once(job: str, text: str, label: str) -> Reply:
    return _convert(job, text, label, {})


def _convert(job: str, text: str, label: str, imports: Mapping[str, str]) -> Reply:
    limit = validation_seconds if job == "validate" else conversion_seconds
    seconds = limit(len(text) + sum(map(len, imports.values())))
    with tempfile.TemporaryDirectory() if imports else contextlib.nullcontext("") as folder:
        for name, content in imports.items():
            Path(folder, name).write_text(content, encoding="utf-8")
        reply = _converter.ask(job, text, folder, seconds)
    if reply is None:
        library = "Antimony" if job == "antimony" else "libSBML"
        raise ModelError(
            f"{label} made {library} crash, or pass its limit of memory or of {seconds:.0f} s. "
            "Check its submodels, and any very long formulas or chains of definitions."
        )
    return reply
