"""The suites for likelihoods and fits."""

import os
from pathlib import Path

from benchmarks.harness import ROOT, Report, measure

PUBLIC = Path(os.environ.get("SBML_DCME_PUBLIC", ROOT.parent / "shared" / "public"))
STL1_TABLE = PUBLIC / "ssit" / "filtered_data_2M_NaCl_Step.csv"
CIRCADIAN_TABLE = PUBLIC / "cells" / "smFISH_RC.csv"
DENTATE_FILE = PUBLIC / "cells" / "dentategyrus_100obs.h5ad"
_STL1_VALUE = -24777.4465
_LIMIT = 600


def likelihoods(report: Report, quick: bool) -> None:
    """Snapshot likelihoods beside SciPy's integrators, and a fit of 13 parameters."""
    names = ["stl1"] * STL1_TABLE.exists() + ["nuclear_export"]
    runs = {name: measure(f"fitting.{name}", limit=_LIMIT) for name in names}
    columns = dict.fromkeys(("seconds", "again", "inner", "gradient", "peer"), ".3g")
    columns |= {"value": ".4f", "peer_value": ".4f"}
    header = ["Model", "First call", "Later call", "In a fit", "Gradient", "SciPy", "Ours", "Its"]
    report.table(header, [run.row(f"`{name}`", columns) for name, run in runs.items()])
    for name, run in runs.items():
        report.aim(f"`{name}`, first call, times as fast", run["peer"] / run["seconds"], least=3)
        report.aim(f"`{name}`, later call, times as fast", run["peer"] / run["again"], least=3)
    export = runs["nuclear_export"]
    print(
        f"- `nuclear_export`: on a larger box, SciPy gives {export['exact_value']:.4f} in "
        f"{export['exact']:.3g} s."
    )
    if "stl1" not in runs:
        print(f"- `stl1` is skipped: there is no {STL1_TABLE.name} in SBML_DCME_PUBLIC/ssit.")
        return
    stl1 = runs["stl1"]
    report.aim("`stl1`, error", abs(stl1["value"] - _STL1_VALUE), most=1e-3)
    report.aim("`stl1`, a gradient in likelihoods", stl1["gradient"] / stl1["inner"], most=4)
    if not quick:
        fit = measure("fitting.stl1_fit", limit=_LIMIT)
        report.aim("`stl1`, seconds for the fit", fit["seconds"], most=600)
        report.aim("`stl1`, the fit's log-likelihood above -24778", fit["value"] + 24778, least=0)


def genes(report: Report, quick: bool) -> None:
    """`fit_each` on telegraph genes of 500 cells beside a beta-Poisson fit, and its intervals."""
    count, limit = (20, _LIMIT) if quick else (1000, 3 * _LIMIT)
    runs = {
        label: measure("fitting.genes", count, captured, limit=limit)
        for label, captured in (("all seen", False), ("capture by cell", True))
    }
    columns = {"seconds": ".3g", "peer": ".3g", "better": ".0f", "worse": ".0f", "failures": ".0f"}
    header = [f"{count:,} genes", "Seconds each", "SciPy", "Better optima", "Worse", "Failures"]
    report.table(header, [run.row(label, columns) for label, run in runs.items()])
    for label, run in runs.items():
        report.aim(f"{label}, times as fast", run["peer"] / run["seconds"], least=1)
        report.aim(f"{label}, worse optima", run["worse"], most=0)
    few, many = (measure("fitting.memory", one, limit=limit) for one in (count // 4, count))
    report.aim(
        "Peak memory with 4 times the genes, as a ratio", many["peak"] / few["peak"], most=1.1
    )
    covered = measure("fitting.coverage", count, limit=limit)
    if quick:  # too few genes to judge each rate
        report.aim("Intervals that cover the truth, %", covered["all"], least=80)
        return
    for label in ("kon", "koff", "ks", "bursty"):
        report.aim(f"Intervals that cover the truth, {label}, %", covered[label], least=92, most=98)


def linear(report: Report, quick: bool) -> None:
    """Linear networks by their generating function, in CPU seconds."""
    runs = {"sizes and times": measure("linear.sizes_and_times", limit=_LIMIT)}
    runs["hundreds"] = measure("linear.hundreds", limit=_LIMIT)
    if CIRCADIAN_TABLE.exists() and DENTATE_FILE.exists():
        runs["by area"] = measure("linear.by_area", limit=_LIMIT)
        runs["two layers"] = measure("linear.two_layers", 10 if quick else 100, limit=_LIMIT)
    else:
        print("- The real cells are skipped: they are not in SBML_DCME_PUBLIC/cells.")
    columns = {"seconds": ".3g", "peer": ".3g", "gap": ".0e"}
    header = ["Task", "Ours", "Peer", "Gap in the log-likelihood"]
    report.table(header, [run.row(label, columns) for label, run in runs.items()])
    sized, hundreds = runs["sizes and times"], runs["hundreds"]
    report.aim("Sizes with times, times the cost", sized["seconds"] / sized["peer"], most=5)
    report.aim(
        f"Up to {hundreds['N']:g} and {hundreds['C']:g} molecules, seconds",
        hundreds["seconds"],
        most=1,
    )
    if "by area" not in runs:
        return
    report.aim("`burst_by_area`, seconds for a fit", runs["by area"]["seconds"], most=1)
    layers = runs["two layers"]
    report.aim("Two layers, times as fast", layers["peer"] / layers["seconds"], least=5)
    report.aim(
        "Two layers, better optima of the peers",
        layers["peer_better"] + layers["tight_better"],
        most=0,
    )
    report.aim("Two layers, megabytes", layers["peak"] / 1e6, most=1000)
    print(
        f"- Two layers: the peer has {layers['peer_worse']:g} worse optima. On a tight grid it "
        f"takes {layers['tight']:.3g} s a gene, and has {layers['tight_worse']:g}."
    )


def all_layers(report: Report, quick: bool) -> None:
    """`fit_each` on both layers of every gene in the dentate gyrus file."""
    run = measure("linear.whole_file", 200 if quick else 0, limit=6 * _LIMIT)
    columns = {"genes": ",.0f", "seconds": ".3g", "failures": ".0f"}
    report.table(["File", "Genes", "CPU seconds", "Failures"], [run.row("dentate gyrus", columns)])
    report.aim("Megabytes", run["peak"] / 1e6, most=1000)
