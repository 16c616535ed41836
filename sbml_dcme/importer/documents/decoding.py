"""From the bytes of a file, packed or not and in any usual encoding, to text."""

import bz2
import gzip
import io
import re
import zlib
from typing import IO, Any

from sbml_dcme.charsets import decoded
from sbml_dcme.errors import ModelError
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
            raise damaged(label) from None
    return data


def damaged(label: str) -> ModelError:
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
