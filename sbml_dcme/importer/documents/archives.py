"""The model in a COMBINE archive or a plain zip file. Nothing is written to disk."""

import io
import posixpath
import re
import zipfile
import zlib

from sbml_dcme.errors import ModelError, listing
from sbml_dcme.importer.documents.decoding import as_text, damaged, read_within_limit
from sbml_dcme.importer.documents.xml_tree import parse_xml
from sbml_dcme.importer.limits import check_bytes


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
        raise damaged(label) from None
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
