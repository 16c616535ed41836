import math

import numpy as np
from scipy.stats import poisson

import sbml_dcme as dcme


def test_very_stiff_rates_in_time_meet_tol_where_a_long_double_is_a_double(monkeypatch):
    monkeypatch.setattr(np, "longdouble", np.float64)
    model = "=> X; 1e9*(2 + sin(time)); X => ; 1e9*X; X = 0"
    result = dcme.time_course(model, times=[1], sizes=[30]).at(1)
    exact = poisson(2 + math.sin(1) - math.cos(1) / 1e9).pmf(result.landscape["X"])
    assert np.abs(result.landscape["probability"] - exact).sum() / 2 <= result.error_bound <= 1e-9
