"""Replacing a folder of Parquet parts by a new one."""

from pathlib import Path

from sbml_dcme.errors import ModelError

PARTS = "part-*.parquet"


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


def move_into_place(draft: Path, target: Path) -> None:
    """Move a file or a folder. An older folder goes beside the draft, to be removed with it."""
    target.parent.mkdir(parents=True, exist_ok=True)
    if target.is_dir():
        target.replace(draft.with_name("replaced"))
    draft.replace(target)
