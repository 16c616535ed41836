"""The estimate of linear noise against listed states, and its equations on curated models."""

import math

import numpy as np
import pytest

import sbml_dcme as dcme
from sbml_dcme.errors import collecting
from sbml_dcme.importer.model import network_of
from sbml_dcme.methods.lna.course import course_moments
from tests.conformance.public import PUBLIC

pytestmark = pytest.mark.filterwarnings("ignore::sbml_dcme.ModelWarning")

NETWORKS = [
    "=> A; {a}*{n}/(1 + (B/{n})^2); A => ; A; => B; {b}*A; B => ; {c}*B; A = 0; B = 0",
    "G => H; {a}*G; H => G; {b}*H; => A; {n}*H; A => ; {c}*A; G = 1; H = 0; A = 0",
    "=> A; {n}; 2 A => B; {a}*A*(A - 1)/{n}; B => ; {b}*B; A => ; A/{c}; A = 0; B = 0",
    "A + B => C; {a}*A*B/{n}; C => A + B; {b}*C; A = {n}; B = 2*{n}; C = 0",
    "=> A; {n}*({a}/5 + 3*A^3/({n}^3 + A^3)); A => ; A; A = 0",
    "=> A; {n}*{a}; => B; {n}*{b}; A + B => ; {c}*A*B; A => ; A; B => ; B; A = 0; B = 0",
    "=> 2 A; {n}*{a}; 2 A => ; {b}*A*(A - 1)/{n}; A = 1",
    "A => 2 A; 2*A; A => ; A + {a}*A^2/{n}; => A; {b}/10; A = 3",
]

CURATED = {
    # molecules per unit, the end, a species, and libRoadRunner's count of it then
    "BIOMD0000000012": (0.9, 300, "PZ", 1089.8),
    "BIOMD0000000048": (2e13, 30, "Grb", 1018.6),
    "BIOMD0000000264": (2e4, 300, "Akt", 725.27),
    "BIOMD0000000476": (900, 100, "cXc", 1084.3),
    "BIOMD0000000560": (7e5, 300, "IL1", 1625.1),
    "BIOMD0000000648": (200, 1e6, "TCF", 1238.6),
}


def error_of(result, exact):
    largest = 0.0
    for name in result.representation.network.species:
        tables = [one.marginal(name) for one in (result, exact)]
        size = max(table[name].max() for table in tables) + 1
        ours, true = (np.bincount(x[name], x["probability"], size).cumsum() for x in tables)
        largest = max(largest, np.abs(ours - true).max())
    return largest


@pytest.mark.parametrize("seed", range(32))
def test_the_estimate_covers_the_error(seed):
    random = np.random.default_rng(seed)
    rates = dict(zip("abc", (10 ** random.uniform(-0.6, 0.4, 3)).round(2), strict=True))
    text = NETWORKS[seed % len(NETWORKS)].format(n=round(10 ** random.uniform(0.3, 1.7)), **rates)
    with collecting():
        steady = dcme.steady_state(text, method="lna", effort=0.02, seed=seed)
        later = dcme.time_course(text, times=[1.5], method="lna", effort=0.02, seed=seed).at(1.5)
    assert error_of(steady, dcme.steady_state(text, tol=1e-6)) <= steady.error_estimate + 1e-5
    exact = dcme.time_course(text, times=[1.5], tol=1e-6).at(1.5)
    assert error_of(later, exact) <= later.error_estimate + 1e-5
    assert not math.isnan(steady.error_estimate + later.error_estimate)


@pytest.mark.parametrize("name", CURATED)
def test_stiff_curated_models_follow_their_rate_equations(name):
    scale, end, species, count = CURATED[name]
    if not (file := PUBLIC / "biomodels" / f"{name}.xml").exists():
        pytest.skip(f"no {file}")
    network = network_of(dcme.load(file, molecules_per_unit=scale, kinetics="ode"))
    (moments,) = course_moments(network, np.array([float(end)]))
    assert moments.mean[network.species.index(species)] == pytest.approx(count, rel=2e-3)
    spreads = np.linalg.eigvalsh(moments.covariance)
    assert spreads.min() > -1e-5 * spreads.max()
