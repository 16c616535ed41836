"""method="best" on a random sample of curated BioModels entries, read as differential equations.

The tests take a few rows. For all rows, with the time and memory of each and the shares by
method, run `python -m tests.conformance.test_best time_course` or `... steady_state`.
"""

import csv
import resource
import sys
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import roadrunner

import sbml_dcme as dcme
from sbml_dcme.methods.approximate import ROUGH
from sbml_dcme.methods.simulation.sampling import sampling_error
from tests.conformance.public import PUBLIC

TABLE = PUBLIC.parent / "cases" / "abundant" / "biomodels.csv"
ROWS = list(csv.DictReader(TABLE.read_text().splitlines())) if TABLE.exists() else []
AFFORDABLE_FIRINGS, EXACT_RUNS = 3e7, 1000

pytestmark = [
    pytest.mark.skipif(not ROWS, reason=f"no {TABLE}"),
    pytest.mark.filterwarnings("ignore::sbml_dcme.ModelWarning"),
]


def file_of(row):
    return PUBLIC / "biomodels" / f"{row['model']}.xml"


def model_of(row):
    scale = float(row["molecules_per_unit"])
    return dcme.load(file_of(row), molecules_per_unit=scale, kinetics="ode")


def settles_or_cycles(row):
    """Whether each count of the rate equations keeps its range over two late stretches."""
    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    simulator = roadrunner.RoadRunner(str(file_of(row)))
    simulator.integrator.maximum_num_steps = 100_000
    simulator.timeCourseSelections = simulator.model.getFloatingSpeciesIds() or ["time"]
    try:
        amounts = np.array(simulator.simulate(0, 30 * float(row["end"]), 3000))
    except RuntimeError:
        return False
    _, earlier, later = np.split(amounts * float(row["molecules_per_unit"]), 3)
    ranges = [[part.min(axis=0), part.max(axis=0)] for part in (earlier, later)]
    return bool((np.abs(np.subtract(*ranges)) <= 1 + 0.05 * np.abs(later).max(axis=0)).all())


def answered(row, task):
    """The result or the refusal, its largest estimated error, and its warnings about that."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            if task == "time_course":
                result = dcme.time_course(
                    model_of(row), 0, float(row["end"]), method="best", seed=1
                )
                error = result.errors.iloc[:, -1].max(skipna=False)
            else:
                result = dcme.steady_state(model_of(row), method="best", seed=1)
                error = result.error_estimate
        except dcme.DcmeError as refusal:
            result, error = refusal, np.nan
    return result, error, [str(w.message) for w in caught if w.category is dcme.AccuracyWarning]


def excess_over_exact_runs(row, course):
    """By how much the distance from exact runs at the end exceeds what both errors allow."""
    runs = min(EXACT_RUNS, int(AFFORDABLE_FIRINGS / float(row["firings"])))
    if runs < 100:
        return np.nan
    end = float(row["end"])
    exact, ours = (
        dcme.simulate(model_of(row), times=[end], runs=runs, seed=2).at(end),
        course.at(end),
    )
    names, largest = list(exact.moments.index), 0.0
    for name in names:
        first, second = (law.marginal(name).set_index(name)["probability"] for law in (ours, exact))
        largest = max(largest, first.sub(second, fill_value=0).sort_index().cumsum().abs().max())
    return largest - ours.error_estimate - sampling_error(runs, len(names), 1e-3)


@pytest.mark.parametrize("row", ROWS[2::20], ids=lambda row: row["model"])
def test_a_time_course_is_right_or_says_why_not(row):
    course, error, doubts = answered(row, "time_course")
    if isinstance(course, dcme.DcmeError):
        assert course.remedies or isinstance(course, dcme.ModelError)
        return
    assert error <= ROUGH or doubts
    assert not excess_over_exact_runs(row, course) > 0


@pytest.mark.parametrize("row", ROWS[6::30], ids=lambda row: row["model"])
def test_a_steady_state_is_answered_or_says_why_not(row):
    result, error, doubts = answered(row, "steady_state")
    assert error <= ROUGH or doubts or isinstance(result, dcme.DcmeError)


def measured(row, task):
    warnings.simplefilter("ignore")
    if task == "steady_state" and not settles_or_cycles(row):
        return "left out"
    began, working = time.perf_counter(), time.process_time()
    result, error, doubts = answered(row, task)
    seconds = f"{time.perf_counter() - began:4.0f} s, {time.process_time() - working:4.0f} CPU s"
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    if isinstance(result, dcme.DcmeError):
        kind, remark = "refused", str(result)
    else:
        kind, remark = result.info["method"] if error <= ROUGH else "rough", " ".join(doubts)
        if task == "time_course" and kind != "simulation":
            remark = "NOT COVERED " * bool(excess_over_exact_runs(row, result) > 0) + remark
    print(f"{row['model']} {kind:10} {error:8.2g} {seconds} {memory:.1f} GB {remark}", flush=True)
    return kind


if __name__ == "__main__":
    task, *chosen = sys.argv[1:]
    rows = [row for row in ROWS if not chosen or row["model"].endswith(tuple(chosen))]
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        print(Counter(pool.map(measured, rows, [task] * len(rows))))
