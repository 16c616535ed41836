"""The files that `--output`, `--plot` and `--report` ask for."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from sbml_dcme.cli.flags import with_flags
from sbml_dcme.cli.report import Report
from sbml_dcme.errors import ModelError, StateSpaceTooLargeError
from sbml_dcme.importer.model import Model
from sbml_dcme.methods.registry import method_named
from sbml_dcme.results.folders import Writer, check_folder, check_replaceable
from sbml_dcme.results.records import Record, overwriting, writers_of
from sbml_dcme.results.result import made_from, page_of, record_of
from sbml_dcme.results.tables import write_table

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps", ".tif", ".tiff")
_PARTS = "landscape.parquet"


def check_destinations(options: Namespace) -> None:
    """Raise now if a result could not be written after the work is done."""
    if options.output is not None:
        check_folder(Path(options.output), f"--output {options.output}")
        if options.method != "auto" and method_named(options.method).needs_ranks:
            check_replaceable(Path(options.output, _PARTS))
    for flag, name, suffixes, ending in (
        ("--plot", options.plot, _PICTURES, ".png, .pdf or .svg"),
        ("--report", options.report, (".html", ".htm"), ".html"),
    ):
        if name is not None:
            if Path(name).suffix.lower() not in suffixes or Path(name).is_dir():
                raise ModelError(f"{flag} {name}: name a file that ends in {ending}.")
            check_folder(Path(name).parent, f"{flag} {name}")


def writers_for(
    report: Report, model: Model, run: dict[str, Any], options: Namespace
) -> tuple[dict[Path, Writer], list[str]]:
    """The files to write, each with its writer; and warnings of what they replace or leave."""
    writers: dict[Path, Writer] = {}
    warnings: list[str] = []
    if options.report is not None:
        writers[Path(options.report)] = _page(report, model, run["warnings"])
    if options.output is not None:
        files, warnings = _folder(report, model, run, Path(options.output))
        writers |= files
    if options.plot is not None and report.draw:
        writers[Path(options.plot)] = partial(_write_picture, report.draw)
    return writers, warnings


def keep_best(refusal: StateSpaceTooLargeError, output: str | None) -> None:
    """Save a refusal's best result apart from any earlier results, and let it say where."""
    refusal.best_kept_as = "DIR/best with --output DIR"
    if output is not None and refusal.best is not None:
        refusal.best_kept_as = str(Path(output, "best"))
        best = made_from(refusal.best, None, warnings=[with_flags(refusal.reason)])
        best.save(refusal.best_kept_as)


def assist(report: Report, model: Model, options: Namespace) -> None:
    """What the other MPI ranks do while the first makes and calls its writers, in that order."""
    if options.report is not None:
        _page(report, model, [])
    if options.output is not None and report.result and (parts := record_of(report.result).parts):
        parts(options.output)
    if options.plot is not None and report.draw:
        from matplotlib.figure import Figure

        report.draw(Figure().subplots())


def _folder(
    report: Report, model: Model, run: dict[str, Any], folder: Path
) -> tuple[dict[Path, Writer], list[str]]:
    record = record_of(report.result) if report.result else Record(run["task"], model.name)
    record.model = record.model or model
    record.tables |= {name: table() for name, table in report.files.items()}
    record.details |= report.details
    data = {k: v for k, v in report.data.items() if k not in report.files and k != "marginals"}
    record.figures = run | record.figures | data | run
    writers = writers_of(record, folder)
    if record.task == "steady_state" and "landscape" in record.tables:
        # Programs rely on the command to write this file, however large the landscape.
        as_csv = partial(write_table, record.tables["landscape"])
        writers.setdefault(folder / "landscape.csv", as_csv)
    return writers, overwriting(record, folder, writers)


def _page(report: Report, model: Model, warned: list[str]) -> Writer:
    from sbml_dcme.results.page import Page, rendered

    if report.result:
        page = page_of(report.result)
    else:
        draw = report.draw
        pictures = {report.caption: lambda figure: draw(figure.subplots())} if draw else {}
        page = Page("", model, [], {}, rendered(pictures))
    page.title, *said = report.said
    page.accuracy = [*report.of_solver, *map(with_flags, page.accuracy)]
    findings = dict.fromkeys([*said, *map(with_flags, page.findings)])
    page.findings = [text for text in findings if text not in page.accuracy]
    page.warnings = list(dict.fromkeys([*warned, *map(with_flags, page.warnings)]))
    page.model, page.tables = page.model or model, page.tables | report.shown
    return page.write


def _write_picture(draw: Callable[..., object], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    draw(figure.subplots())
    figure.savefig(path, dpi=150)
