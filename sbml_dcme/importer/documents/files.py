"""A model's text together with the place that its imports may come from."""

from __future__ import annotations

import difflib
import os
import posixpath
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

from sbml_dcme.errors import ModelError
from sbml_dcme.importer.documents.decoding import as_text, open_archive, read_within_limit, unpacked
from sbml_dcme.importer.limits import check_bytes

Folder = Callable[[str], bytes | None]
"""Gives a file by its relative path; None for one that is not within the folder."""


@dataclass(frozen=True)
class Document:
    """A model's text. `label` names it in messages, and `path` is its place within `folder`."""

    text: str
    label: str
    path: str = "model"
    folder: Folder | None = None

    @property
    def is_xml(self) -> bool:
        """Whether it is to be read as SBML and not as Antimony."""
        return self.text.lstrip().startswith("<")

    def imported(self, reference: str) -> Document:
        """A file that this one refers to."""
        start = f"{self.label} imports {reference[:200]!r}"
        if self.folder is None:
            raise ModelError(f"{start}, but has no folder to look in. Load it by its path.")
        relative = re.sub("^file:(?!/)", "", reference).replace("\\", "/")
        for spelling in (relative, unquote(relative)):
            path = posixpath.normpath(posixpath.join(posixpath.dirname(self.path), spelling))
            is_outside = ":" in path or path.split("/")[0] in ("", "..")
            if not is_outside and (data := self.folder(path)) is not None:
                label = f"The imported file {path}"
                return Document(as_text(unpacked(data, label), label), label, path, self.folder)
        raise ModelError(
            f"{start}, which is not a file in the model's own folder or below. Imports are read "
            "from nowhere else: copy the file there and refer to it by its relative path."
        )


def from_path(path: Path) -> Document:
    """The model in a file."""
    label = f"The file {str(path)[:300]}"
    try:
        with open(os.path.expanduser(path), "rb") as stream:
            check_bytes(os.fstat(stream.fileno()).st_size, label)
            return from_content(read_within_limit(stream, label), label, Path(stream.name))
    except ModelError:
        raise
    except (OSError, ValueError) as error:
        raise _unreadable(path, label, error) from None


def _unreadable(path: Path, label: str, error: Exception) -> ModelError:
    if os.path.isdir(path):
        return ModelError(f"{path} is a folder. Give the path of the model's file.")
    if not isinstance(error, FileNotFoundError | NotADirectoryError):
        reason = getattr(error, "strerror", error)
        return ModelError(f"{label} cannot be read: {reason}. Check its path and permissions.")
    if re.match(r"(https?|ftp):", str(path)):
        return ModelError("Models are not read from a URL. Download the file and give its path.")
    can_list = os.path.isdir(path.parent) and os.access(path.parent, os.R_OK)
    close = difflib.get_close_matches(
        path.name, os.listdir(path.parent) if can_list else [], 1, 0.8
    )
    hint = f"Did you mean {path.with_name(close[0])}?" if close else "Check the path."
    return ModelError(f"{label} does not exist: no such file was found. {hint}")


def from_content(content: bytes | str, label: str, path: Path | None = None) -> Document:
    """The model in some bytes or text. `path` is the file that they came from."""
    if isinstance(content, bytes):
        check_bytes(len(content), label)
        content = unpacked(content, label)
        if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            name, files = open_archive(content, label)
            label = f"{label} ({name})"
            return Document(as_text(unpacked(files[name], label), label), label, name, files.get)
    if path is None:
        return Document(as_text(content, label), label)
    return Document(as_text(content, label), label, path.name, _on_disk(path.parent))


def _on_disk(folder: Path) -> Folder:
    def read(relative: str) -> bytes | None:
        try:
            path = (folder / relative).resolve()
            if not path.is_relative_to(folder.resolve()) or not path.is_file():
                return None
            stream = path.open("rb")
        except (OSError, RuntimeError, ValueError):
            return None
        with stream:
            return read_within_limit(stream, f"The imported file {relative}")

    return read
