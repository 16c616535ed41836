"""Published tables of cells, read as they come; and diagnostics over many simulated experiments."""

import numpy as np
import pytest
from scipy import stats

import sbml_dcme as dcme
from tests.cases import case
from tests.conformance.public import PUBLIC

CELLS = PUBLIC / "cells"
TELEGRAPH = """
    => On; kon*(1 - On); On => ; koff*On; => R; ks*On; R => ; R
    On = 0; R = 0; kon = 1; koff = 1; ks = 10
"""
public = pytest.mark.skipif(not CELLS.is_dir(), reason="needs the public tables of cells")
pytestmark = pytest.mark.filterwarnings("ignore::sbml_dcme.errors.ModelWarning")


@public
def test_a_histogram_without_a_header():
    table = {"columns": ["cells", "R"], "weights": "cells"}
    result = dcme.fit(TELEGRAPH, CELLS / "MYC_MOCK.txt", ["kon", "koff", "ks"], **table)
    assert result.log_likelihood == pytest.approx(-21755.04799, abs=1e-4)
    assert result.parameters["estimate"].tolist() == pytest.approx([1.31326, 6.5456, 52.293], 1e-3)


@public
def test_a_column_of_times_is_set_aside():
    options = {"observe": {"Counts Cry1": "R"}, "time": None}
    result = dcme.fit(case("burst_by_area"), CELLS / "smFISH_RC.csv", ["f", "b"], **options)
    assert result.log_likelihood == pytest.approx(-9106.51935, abs=1e-4)
    assert result.parameters["estimate"].tolist() == pytest.approx([2.952409, 4.180641], rel=1e-4)


@public
def test_two_layers_of_a_file_that_stays_on_disk():
    import anndata

    data = anndata.read_h5ad(CELLS / "dentategyrus_100obs.h5ad", backed="r")[:, ["Syt1", "Grin2b"]]
    layers = {"unspliced": "U", "spliced": "S"}
    table = dcme.fit_each(case("splicing"), data, layers, ["f", "b", "beta"], capture=0.1)
    # An FFT of the generating function gives the first too, once its grid is 192 by 96.
    assert table["log_likelihood"].tolist() == pytest.approx([-353.73827, -336.63684], abs=1e-4)


@pytest.mark.parametrize("seed", range(30))
def test_poisson_counts_set_no_upper_limit_to_a_switching_gene(seed):
    counts = np.random.default_rng(seed).poisson([6, 1.5, 25][seed % 3], 200)
    result = dcme.fit(TELEGRAPH, {"R": counts}, ["kon", "koff", "ks"])
    table = result.intervals()
    assert result.log_likelihood - stats.poisson.logpmf(counts, counts.mean()).sum() < 1.9
    assert (table["upper"] == np.inf).all() and (table["lower"] > 0).tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    ("law", "options"),
    [("k*V", {}), ("8*k", {"capture": "V/8"}), ("k", {"noise": {"M": "normal(M*V, 2)"}})],
)
def test_the_p_values_of_a_right_model_are_uniform(law, options):
    model, found = dcme.load(f"=> M; {law}; M => ; M; M = 0; k = 10; V = 1"), []
    for seed in range(40):
        random = np.random.default_rng(seed)
        sizes = random.lognormal(0, 0.3, 150)
        seen = random.poisson(10 * sizes)
        if "noise" in options:
            seen = random.normal(random.poisson(10, 150) * sizes, 2)
        result = dcme.fit(model, {"M": seen, "V": sizes}, "k", **options)
        found.append(result.goodness(seed)["p_value"].item())
    assert stats.kstest(found, "uniform").pvalue > 0.01
