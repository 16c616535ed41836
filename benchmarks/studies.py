"""Measurements of sweeps and sensitivities. `peer` is the time of what each is compared with."""

import numpy as np

import sbml_dcme as dcme
from benchmarks.harness import Values, fastest


def sweep(points: int) -> Values:
    """A sweep of the toggle switch, beside a separate call for each point."""
    model, values = dcme.example("toggle_switch"), np.linspace(20, 60, points)

    def separately() -> list[float]:
        models = (dcme.load(model, parameters={"ksA": value}) for value in values)
        return [dcme.steady_state(one).moments["mean"]["A"] for one in models]

    dcme.steady_state(model)
    peer, means = fastest(separately, patience=30, most=3)
    seconds, table = fastest(lambda: dcme.sweep(model, {"ksA": values}), patience=30, most=3)
    np.testing.assert_allclose(table["A"], means, rtol=1e-8)
    assert (table["error_bound"] <= 1e-9).all()
    return {"seconds": seconds, "peer": peer}


def sensitivities() -> Values:
    """The derivatives of phage lambda's means by all its parameters, beside its steady state."""
    dcme.steady_state(dcme.example("birth_death")).sensitivities()
    model = dcme.example("phage_lambda")
    peer, result = fastest(lambda: dcme.steady_state(model), most=1)
    seconds, table = fastest(result.sensitivities, most=1)
    # Scaling every rate constant alike changes only the unit of time.
    scaled = table * model.parameters[table.columns]
    assert table.shape[1] == 50
    assert (scaled.sum(axis=1).abs() <= 1e-8 * scaled.abs().sum(axis=1)).all()
    return {"seconds": seconds, "peer": peer}
