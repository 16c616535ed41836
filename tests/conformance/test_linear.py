"""Linear networks: many random ones against listing, and fits to public cells."""

import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest

import sbml_dcme as dcme
from tests.cases import case
from tests.conformance.public import PUBLIC
from tests.inference.linear_networks import check_against_listing, random_case

CIRCADIAN, DENTATE = (PUBLIC / "cells" / x for x in ("smFISH_RC.csv", "dentategyrus_100obs.h5ad"))
RATES = ["f", "b", "beta"]
pytestmark = pytest.mark.filterwarnings("ignore::sbml_dcme.errors.ModelWarning")


@pytest.mark.parametrize("seed", range(100, 100 + int(os.environ.get("SBML_DCME_NETWORKS", 25))))
def test_random_networks_agree_with_the_listed_states(seed):
    check_against_listing(random_case(seed))


@pytest.mark.skipif(not CIRCADIAN.exists(), reason="no public cells")
@pytest.mark.parametrize(
    ("gene", "estimates", "value"),
    [("Cry1", [2.952409, 4.180641], -9106.51935), ("Nr1d1", [1.610472, 16.03099], -11403.19254)],
)
def test_bursts_in_proportion_to_the_area(gene, estimates, value):
    options = {"observe": {f"Counts {gene}": "R"}, "time": None}
    result = dcme.fit(case("burst_by_area"), CIRCADIAN, ["f", "b"], **options)
    assert result.parameters["estimate"].tolist() == pytest.approx(estimates, rel=2e-5)
    assert result.log_likelihood == pytest.approx(value, abs=1e-5)
    intervals = result.intervals()
    widths = (intervals["upper"] - intervals["lower"]) / result.parameters["standard_error"]
    assert widths.tolist() == pytest.approx([3.92, 3.92], rel=0.05)


def test_the_posterior_of_two_poisson_layers_is_the_conjugate_gamma():
    text, cells = "=> U; k; U => S; U; S => ; S; U = 0; S = 0; k = 9", {"U": [3, 7], "S": [5, 5]}
    result = dcme.fit(text, cells, "k", capture=0.5)
    assert result.info["method"] == "generating function"
    draws = result.posterior(1000, seed=1)["k"]
    assert [draws.mean(), draws.std()] == pytest.approx([10, np.sqrt(5)], abs=0.35)


@pytest.mark.parametrize("start", [2, 300])
def test_a_fit_bears_a_cell_whose_probability_is_beyond_a_float(start):
    text, counts = "=> U; k; U => S; 50*U; S => ; S; U = 0; S = 0; k = 1", [2] * 299 + [450]
    result = dcme.fit(text, {"S": counts}, {"k": start})
    assert result.converged and result.info["method"] == "generating function"
    assert result.parameters.loc["k", "estimate"] == pytest.approx(np.mean(counts), rel=1e-3)


@pytest.mark.skipif(not DENTATE.exists(), reason="no public cells")
def test_two_layers_of_the_dentate_gyrus():
    """The values are those of an FFT of the generating function on a grid of 256 by 256."""
    cells = pytest.importorskip("anndata").read_h5ad(DENTATE)[:, ["Syt1", "Grin2b"]].copy()
    layers = {"unspliced": "U", "spliced": "S"}
    for gene, value in enumerate([-419.564591, -368.194858]):
        table = pd.DataFrame({x: cells.layers[k].toarray()[:, gene] for k, x in layers.items()})
        found = dcme.log_likelihood(case("splicing"), table, capture=0.1)
        assert found == pytest.approx(value, abs=1e-6)
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        options = {"capture": 0.1, "intervals": True, "goodness": True, "executor": executor}
        table = dcme.fit_each(case("splicing"), cells, layers, RATES, seed=1, **options)
    assert table["log_likelihood"].tolist() == pytest.approx([-353.73827, -336.63684], abs=1e-5)
    assert table.attrs["method"] == ["generating function"] and table["failure"].isna().all()
    assert (table["b_lower"] < table["b"]).all() and (table["b"] < table["b_upper"]).all()
