"""What a sweep saves over separate calls, and what sensitivities cost in solves.

Run as `python -m benchmarks.studies`. With `--cpu` it counts CPU time, which suits a busy machine.
"""

import sys
import time

import numpy as np

import sbml_dcme as dcme


def timed(clock, work):
    began = clock()
    result = work()
    return result, clock() - began


def sweep_against_separate_calls(clock):
    model, values = dcme.example("toggle_switch"), np.linspace(20, 60, 50)

    def separately():
        models = (dcme.load(model, parameters={"ksA": value}) for value in values)
        return [dcme.steady_state(one).moments["mean"]["A"] for one in models]

    dcme.steady_state(model)
    means, apart = timed(clock, separately)
    table, together = timed(clock, lambda: dcme.sweep(model, {"ksA": values}, progress=False))
    np.testing.assert_allclose(table["A"], means, rtol=1e-8)
    assert (table["error_bound"] <= 1e-9).all()
    return apart, together


def sensitivities_against_a_solve(clock):
    dcme.steady_state(dcme.example("birth_death")).sensitivities()
    model = dcme.example("phage_lambda")
    result, solve = timed(clock, lambda: dcme.steady_state(model, progress=False))
    table, derivatives = timed(clock, result.sensitivities)
    # Scaling every rate constant alike changes only the unit of time.
    scaled = table * model.parameters[table.columns]
    assert table.shape[1] == 50
    assert (scaled.sum(axis=1).abs() <= 1e-8 * scaled.abs().sum(axis=1)).all()
    return solve, derivatives


def main(clock=time.perf_counter):
    """Print a Markdown table."""
    apart, together = sweep_against_separate_calls(clock)
    solve, derivatives = sensitivities_against_a_solve(clock)
    print("| Study | Seconds | Compared with | Seconds | Ratio | Target |")
    print("|---|---:|---|---:|---|---|")
    print(
        f"| Toggle switch, sweep of 50 points | {together:.2f} | 50 separate calls | {apart:.2f} "
        f"| {apart / together:.2f} times as fast | at least 1.5 |"
    )
    print(
        f"| Phage lambda, sensitivities to 50 parameters | {derivatives:.2f} | one steady state "
        f"| {solve:.2f} | {derivatives / solve:.2f} solves | at most 3 |"
    )


if __name__ == "__main__":
    main(time.process_time if "--cpu" in sys.argv else time.perf_counter)
