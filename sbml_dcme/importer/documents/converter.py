"""Requests to the process that runs Antimony and libSBML.

The process starts at the first request, ends with the interpreter, and is replaced if it dies.
"""

import atexit
import contextlib
import marshal
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from sbml_dcme.errors import ModelError
from sbml_dcme.importer.limits import conversion_seconds, validation_seconds

Complaint = tuple[int, int, str]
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

    def ask(self, request: tuple[Any, ...]) -> Reply | None:
        """The reply, or None if the process died."""
        with self._lock:
            if self._process is None or self._process.poll() is not None:
                self.stop()
                self._process = _start()
            reply = None
            try:
                with contextlib.suppress(EOFError, OSError, ValueError):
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
    limit = validation_seconds if job == "validate" else conversion_seconds
    seconds = limit(len(text) + sum(map(len, imports.values())))
    with tempfile.TemporaryDirectory() if imports else contextlib.nullcontext("") as folder:
        for name, content in imports.items():
            Path(folder, name).write_text(content, encoding="utf-8")
        search_path = [os.path.abspath(entry) for entry in sys.path if entry]
        reply = _converter.ask((job, text, folder, seconds, search_path))
    if reply is None:
        library = "Antimony" if job == "antimony" else "libSBML"
        raise ModelError(
            f"{label} made {library} crash, or pass its limit of memory or of {seconds:.0f} s. "
            "Check its submodels, and any very long formulas or chains of definitions."
        )
    return reply
