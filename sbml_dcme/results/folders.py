"""Writing files so that all appear whole, or else everything stays as it was."""

import os
import secrets
import shutil
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from sbml_dcme.errors import ModelError

Writer = Callable[[Path], object]

PARTS = "part-*.parquet"


def as_path(given: Any, what: str) -> Path:
    """A user's file or folder name."""
    if not isinstance(given, str | os.PathLike) or not str(given):
        raise ModelError(f"The {what} must be given by its name or path, not {repr(given)[:80]}.")
    return Path(given).expanduser()


def check_folder(folder: Path, purpose: str) -> None:
    """Raise if nothing could be written in a folder, which need not exist yet."""
    existing = _nearest_existing(folder)
    if not existing.is_dir():
        raise ModelError(f"{purpose}: {existing} is a file, not a folder. Choose another name.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise ModelError(f"{purpose}: the folder {existing} cannot be written. Choose another.")


def check_replaceable(target: Path) -> Path:
    """The target, unless something other than the parts of a landscape would be lost with it."""
    if target.exists() and (
        not target.is_dir() or not all(x.match(PARTS) and x.is_file() for x in target.iterdir())
    ):
        raise ModelError(
            f"{target} exists and is not a folder of landscape parts. Remove it or choose another "
            "place."
        )
    return target


def hidden_folder(target: Path) -> Path:
    """A new folder for drafts, on the target's disk.

    Unlike one from `mkdtemp` it is not private: on Windows, files moved out of it would stay so.
    """
    folder = _nearest_existing(target.parent) / f".sbml-dcme-{secrets.token_hex(8)}"
    folder.mkdir()
    return folder


def write_all(
    writers: Mapping[Path, Writer],
    *,
    inputs: Iterable[str] = (),
    ready: Callable[[], None] | None = None,
) -> None:
    """Write each file in a hidden folder beside its place, then move them all in.

    No target may be one of the `inputs`. `ready` is called before the moves, and may still raise.
    """
    for target in writers:
        check_folder(target.parent, f"Cannot write {target}")
        if target.is_dir() and target.suffix == ".parquet":
            check_replaceable(target)
        elif target.is_dir():
            raise ModelError(f"{target} is a folder. Remove it or choose another place.")
        if target.exists() and any(os.path.exists(x) and target.samefile(x) for x in inputs):
            raise ModelError(f"{target} is an input of this run. Choose another place.")
    with ExitStack() as cleanup:
        drafts = {}
        for target, write in writers.items():
            drafts[target] = hidden_folder(target) / target.name
            cleanup.callback(shutil.rmtree, drafts[target].parent, ignore_errors=True)
            write(drafts[target])
        if ready:
            ready()
        move_into_place(drafts)


def move_into_place(drafts: Mapping[Path, Path]) -> None:
    """Move each target's draft to it, or none of them.

    What was there goes beside the draft, to be removed with it, even if no draft was written.
    """
    with ExitStack() as undo:
        for target, draft in drafts.items():
            target.parent.mkdir(parents=True, exist_ok=True)
            if os.path.lexists(target):
                older = target.replace(draft.with_name(f"{draft.name}.replaced"))
                undo.callback(shutil.move, older, target)
            if draft.exists():
                draft.replace(target)
                undo.callback(shutil.move, target, draft)
        undo.pop_all()


def _nearest_existing(folder: Path) -> Path:
    return next(path for path in (folder, *folder.absolute().parents) if path.exists())
