"""States that follow the probability, beside all the states, and how soon a refusal comes."""

import math
from collections.abc import Iterator
from typing import Any

from benchmarks.harness import Figures, Report, Values, fastest, measure

_LIMIT = 400
_LEAST_GAIN = 4


def call(name: str, options: dict[str, Any]) -> Values:
    """A steady state or, with an `end`, a time course; or its refusal."""
    import sbml_dcme as dcme
    from benchmarks.ours import warm_up
    from tests.cases import case

    def solve() -> Any:
        try:
            return (dcme.time_course if "end" in options else dcme.steady_state)(model, **options)
        except dcme.StateSpaceTooLargeError:
            return None

    warm_up()
    dcme.time_course("=> X; 2 + sin(time); X => ; X; X = 0", 0, 1)
    dcme.steady_state(case("sir_with_arrivals"))
    model = dcme.load(case(name))
    seconds, result = fastest(solve, most=1)
    if result is None:
        return {"seconds": seconds, "refusal": seconds}
    bound = result.errors["error_bound"].max() if "end" in options else result.error_bound
    return {"seconds": seconds, "states": result.info["states"], "bound": bound}


def states(report: Report, quick: bool) -> None:
    """Whole calls on chosen states: their number, their gain over all the states, and refusals."""
    cases: list[tuple[str, dict[str, Any], float]] = [
        ("brusselator", {}, math.inf),
        ("sir_with_arrivals", {}, math.inf),
        ("and_gate", {}, math.inf),
        ("noise_driven_mode", {}, math.inf),
        ("cascade20", {"keep": ["S3"]}, 100_000),
        ("bax_pore", {"end": 145}, 200_000),
        ("antithetic_control", {}, 400_000),
        ("delay_chain", {"tol": 1e-4}, 1_500_000),
        ("lambda_phage5", {"end": 10}, 1_000_000),
        ("seasonal_sir", {"end": 250}, math.inf),
        ("kinase_relay", {}, math.inf),
        ("diffusive_toggle8", {}, math.inf),
    ][: 6 if quick else None]
    runs: dict[str, Figures] = {}

    def rows() -> Iterator[list[str]]:
        for name, options, _ in cases:
            runs[name] = run = measure("states.call", name, options, limit=_LIMIT)
            label = ", ".join([f"`{name}`", *(f"{key}={x}" for key, x in options.items())])
            row = run.row(label, {"states": ",", "bound": ".1e", "seconds": ".3g"})
            yield (
                [*row, run.megabytes()] if row[1] else [label, "refused", *row[2:], run.megabytes()]
            )

    report.table(["Model", "Most states", "Proved bound", "Seconds", "Peak MB"], rows())
    for name, options, most in cases:
        run = runs[name]
        if most < math.inf:
            report.aim(f"`{name}`, states", run["states"], most=most)
        if name in ("kinase_relay", "diffusive_toggle8"):
            report.aim(f"`{name}`, seconds to the refusal", run["refusal"], most=30)
        if name in ("bax_pore", "seasonal_sir"):
            # A run on all the states is stopped once it has shown the gain, with time to start up.
            limit = 1.2 * _LEAST_GAIN * run["seconds"] + 20
            whole = measure("states.call", name, {**options, "sizes": {}}, limit=limit)
            is_over = whole.get("failure", "").startswith("over")
            gain = (limit - 20 if is_over else whole["seconds"]) / run["seconds"]
            claim = f"`{name}`, times as fast as on all its states" + ", at least" * is_over
            report.aim(claim, gain, least=_LEAST_GAIN)
