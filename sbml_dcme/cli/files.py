"""Writing `--output` and `--plot`: every file appears whole, and only once all are ready."""

import os
import shutil
import tempfile
from collections.abc import Callable, Container, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import pandas as pd

from sbml_dcme.cli.report import Report, flat
from sbml_dcme.errors import ModelError
from sbml_dcme.progress import stage
from sbml_dcme.results.folders import check_replaceable, move_into_place

Writer = Callable[[Path], object]

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps", ".tif", ".tiff")
_PARTS = "landscape.parquet"
_LANDSCAPES = ("landscape.csv", _PARTS, "marginal_*.csv")
_ROWS_AT_ONCE = 100_000


def check_destinations(output: str | None, plot: str | None, in_parts: bool = False) -> None:
    """Raise now if a result could not be written after the work is done."""
    if output is not None:
        _check_folder(Path(output), f"--output {output}")
        if in_parts:
            check_replaceable(Path(output, _PARTS))
    if plot is not None:
        if Path(plot).suffix.lower() not in _PICTURES or Path(plot).is_dir():
            raise ModelError(f"--plot {plot}: name a file that ends in .png, .pdf or .svg.")
        _check_folder(Path(plot).parent, f"--plot {plot}")


def _check_folder(folder: Path, option: str) -> None:
    existing = _nearest_existing(folder)
    if not existing.is_dir():
        raise ModelError(f"{option}: {existing} is a file, not a folder. Choose another name.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise ModelError(f"{option}: the folder {existing} cannot be written. Choose another.")


def _nearest_existing(folder: Path) -> Path:
    return next(path for path in (folder, *folder.absolute().parents) if path.exists())


def writers_for(
    report: Report, run: str, output: str | None, plot: str | None
) -> dict[Path, Writer]:
    """The files that the options ask for, each with the function that writes it to a path."""
    writers: dict[Path, Writer] = {}
    if output is not None:
        if report.parts:
            writers[Path(output, _PARTS)] = report.parts
        for name, table in report.files.items():
            writers[Path(output, f"{name}.csv")] = partial(_write_table, table)
        writers[Path(output, "run.json")] = lambda path: path.write_text(run + "\n", "utf-8")
    if plot is not None and report.draw:
        writers[Path(plot)] = partial(_write_picture, report.draw)
    return writers


def left_over(output: str, written: Container[Path]) -> list[str]:
    """The landscapes and marginals in a folder that this run has not written."""
    found = (path for pattern in _LANDSCAPES for path in Path(output).glob(pattern))
    return sorted(path.name for path in found if path not in written)


def assist(report: Report, output: str | None, plot: str | None) -> None:
    """What the other MPI ranks do while the first calls its writers, in the same order."""
    if output is not None and report.parts:
        report.parts(output)
    if plot is not None and report.draw:
        from matplotlib.figure import Figure

        report.draw(Figure().subplots())


def write_all(
    writers: Mapping[Path, Writer], inputs: list[str], ready: Callable[[], None] | None = None
) -> None:
    """Write each file in a hidden folder beside its place, then move them all in.

    `ready` is called in between, and may still raise.
    """
    for target in writers:
        if target.name == _PARTS:
            check_replaceable(target)
        elif target.is_dir():
            raise ModelError(f"{target} is a folder. Remove it or choose another place.")
        if target.exists() and any(os.path.exists(x) and target.samefile(x) for x in inputs):
            raise ModelError(f"{target} is an input of this run. Choose another place.")
    with ExitStack() as cleanup:
        drafts = {}
        for target, write in writers.items():
            folder = tempfile.mkdtemp(prefix=".sbml-dcme-", dir=_nearest_existing(target.parent))
            cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
            drafts[target] = Path(folder, target.name)
            write(drafts[target])
        if ready:
            ready()
        for target, draft in drafts.items():
            move_into_place(draft, target)


def _write_table(table: Callable[[], pd.DataFrame], path: Path) -> None:
    rows = flat(table())
    with (
        path.open("w", encoding="utf-8", newline="") as file,
        stage(f"Writing {path.name}", len(rows), "rows") as writing,
    ):
        for start in range(0, max(1, len(rows)), _ROWS_AT_ONCE):
            part = rows.iloc[start : start + _ROWS_AT_ONCE]
            part.to_csv(file, index=False, header=start == 0)
            writing.advance(len(part))


def _write_picture(draw: Callable[..., object], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    draw(figure.subplots())
    figure.savefig(path, dpi=150)
