"""From the bytes of a file to text: unpacked, taken from its archive, and in any usual encoding.

An archive is a COMBINE archive or a plain zip file. Nothing is written to disk.
"""

import bz2
import gzip
import io
import posixpath
import re
import zipfile
import zlib
from typing import IO, Any

from sbml_dcme.charsets import decoded
from sbml_dcme.errors import ModelError, listing
from sbml_dcme.importer.documents.xml_tree import parse_xml
from sbml_dcme.importer.limits import MOST_BYTES, check_bytes

_MOST_LAYERS = 3
_CHUNK = 1 << 20


def read_within_limit(stream: IO[Any] | io.BufferedIOBase, label: str) -> Any:
    """The rest of a stream, as bytes or text. No more than the limit is ever read."""
    chunks = [stream.read(_CHUNK)]
    size = len(chunks[0])
    while chunks[-1] and size <= MOST_BYTES:
        chunks.append(stream.read(_CHUNK))
        size += len(chunks[-1])
    check_bytes(size, label)
    return chunks[0][:0].join(chunks)


def unpacked(data: bytes, label: str) -> bytes:
    """Bytes without their gzip or bzip2 compression."""
    for _ in range(_MOST_LAYERS):
        is_gzip = data.startswith(b"\x1f\x8b")
        if not is_gzip and not re.match(rb"BZh\d1AY&SY", data):
            break
        try:
            with (gzip.open if is_gzip else bz2.open)(io.BytesIO(data)) as stream:
                data = read_within_limit(stream, f"{label}, once unpacked,")
        except (EOFError, OSError, zlib.error):
            raise _damaged(label) from None
    return data


def _damaged(label: str) -> ModelError:
    """The error for a compressed file that cannot be unpacked."""
    return ModelError(f"{label} is cut off or damaged, and cannot be unpacked. Download it again.")


def as_text(content: bytes | str, label: str) -> str:
    """Text with plain line ends and no byte-order mark. Refuses what is empty or is not text."""
    check_bytes(len(content), label)
    if isinstance(content, bytes):
        text = decoded(content)
    else:
        text = content.encode("utf-8", "replace").decode("utf-8")
    text = text.replace("\ufeff", "").removeprefix("ï»¿").rstrip("\0\x1a")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if not text.strip():
        raise ModelError(f"{label} is empty. Save or download the model again.")
    if "\0" in text:
        raise ModelError(f"{label} is binary data, not SBML or Antimony. Export the model as SBML.")
    return text


def open_archive(data: bytes, label: str) -> tuple[str, dict[str, bytes]]:
    """The path of the model, and the content of every file by its path."""
    files = _members(data, label)
    found = _listed_models(files, label) or [name for name in files if _is_model(name, files)]
    if len(found) > 1:
        found = [name for name in found if not _is_imported(name, found, files)] or found
    if len(found) != 1:
        holds = f"several models ({listing(found)})" if found else "no SBML or Antimony model"
        raise ModelError(
            f"{label} is an archive with {holds}. Unpack it and load the one you mean."
        )
    return found[0], files


def _members(data: bytes, label: str) -> dict[str, bytes]:
    files = {}
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [member for member in archive.infolist() if not member.is_dir()]
            check_bytes(sum(member.file_size for member in members), f"{label}, once unpacked,")
            for member in members:
                if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise ModelError(f"{label} has an unusual compression. Unpack it yourself.")
                with archive.open(member) as stream:
                    files[_normal(member.filename)] = read_within_limit(stream, label)
    except ModelError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        OSError,
        RuntimeError,
        ValueError,
        LookupError,
    ):
        raise _damaged(label) from None
    return files


def _normal(location: str) -> str:
    return posixpath.normpath(location.replace("\\", "/")).lstrip("/")


def _listed_models(files: dict[str, bytes], label: str) -> list[str]:
    """The SBML files in a COMBINE manifest: the master files, if any is one."""
    if "manifest.xml" not in files:
        return []
    label = f"{label} (manifest.xml)"
    entries = parse_xml(as_text(files["manifest.xml"], label), label).children
    models = [entry for entry in entries if "sbml" in entry.get("format").lower()]
    masters = [entry for entry in models if entry.get("master").lower() in ("true", "1")]
    names = (_normal(entry.get("location")) for entry in masters or models)
    return [name for name in dict.fromkeys(names) if name in files]


def _is_model(name: str, files: dict[str, bytes]) -> bool:
    is_sbml = re.search(rb"<(\w+:)?sbml[\s>]", files[name][:10_000].replace(b"\0", b""))
    return not name.startswith("__MACOSX/") and (bool(is_sbml) or name.endswith(".ant"))


def _is_imported(name: str, models: list[str], files: dict[str, bytes]) -> bool:
    file = re.escape(posixpath.basename(name).encode())
    reference = re.compile(rb"""(source=|import\s)\s*["']([^"']{0,300}[/:])?""" + file)
    return len(models) < 100 and any(reference.search(files[other]) for other in models)
