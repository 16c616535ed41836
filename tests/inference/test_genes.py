"""One model fitted to each gene of a matrix."""

import io
from concurrent.futures import ThreadPoolExecutor

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import sbml_dcme as dcme
from sbml_dcme.inference import genes

pytestmark = pytest.mark.filterwarnings("error::sbml_dcme.errors.ModelWarning")

POISSON = "=> X; k; X => ; X; X = 0; k = 1"
COUNTS = pd.DataFrame({"Actb": [30, 42, 39], "Sox2": [1, 0, 5]}, ["c1", "c2", "c3"])


def rates(matrix, **options):
    return dcme.fit_each(POISSON, matrix, "X", "k", **options)["k"].to_dict()


@pytest.mark.parametrize(
    ("matrix", "genes"),
    [
        (COUNTS, "columns"),
        (COUNTS.T, "rows"),
        (COUNTS.to_csv(), "columns"),
        (COUNTS.to_csv(index=False, sep=";", decimal=",", float_format="%.1f"), "columns"),
        (COUNTS.reset_index(drop=True).to_csv(), "columns"),
        ("Counts of plate 3\n\n" + COUNTS.T.to_csv(sep="\t", index_label="gene"), "rows"),
        (COUNTS.T.to_csv(sep=" ", index_label=False), "rows"),
        (COUNTS.T.set_axis([0, 1, 2], axis=1).to_csv(), "rows"),
        (io.BytesIO(COUNTS.to_csv().encode("utf-16")), "columns"),
        (anndata.AnnData(COUNTS.astype(np.float32)), "columns"),
    ],
)
def test_every_form_of_a_matrix_gives_the_means(matrix, genes):
    assert rates(matrix, genes=genes) == pytest.approx({"Actb": 37, "Sox2": 2}, rel=1e-3)


def test_captures_come_from_a_column_obs_or_a_series(tmp_path):
    shares = pd.Series([0.2, 0.5, 0.8], COUNTS.index)
    exact = pytest.approx({"Actb": 74, "Sox2": 4}, rel=1e-3)
    data = anndata.AnnData(sparse.csr_matrix(COUNTS), shares.to_frame("q"), COUNTS.T[[]])
    data.write_h5ad(tmp_path / "counts.h5ad")
    assert rates(tmp_path / "counts.h5ad", capture="q") == exact
    assert rates(COUNTS.assign(q=shares).to_csv(), capture="q") == exact
    assert rates(COUNTS, capture=shares[::-1]) == exact


def test_a_gene_that_fails_stops_no_other():
    matrix = COUNTS.assign(odd=[1, 2.5, 3], gap=[4, None, 6], none=0, empty=None)
    with ThreadPoolExecutor(2) as pool:
        table = dcme.fit_each(POISSON, matrix, "X", "k", intervals=True, executor=pool)
    assert list(table.index) == list(matrix) and table["cells"].tolist() == [3, 3, 0, 2, 3, 0]
    assert table["failure"].notna().tolist() == (~table["converged"]).tolist()
    assert "cell c2, column odd: '2.5' is fractional" in table.loc["odd", "failure"]
    assert table.loc["none", ["ridge", "k_lower"]].tolist() == ["k -> 0", 0]
    alone = dcme.fit(POISSON, {"X": [4, 6]}, "k").intervals().loc["k"].tolist()
    assert table.loc["gap", ["k", "k_lower", "k_upper"]].tolist() == pytest.approx(alone, rel=2e-3)


def test_an_interruption_keeps_the_finished_genes(monkeypatch):
    fit = genes._Job._fit

    def interrupted(job, counts, chains):
        if counts[0] == 1:
            raise KeyboardInterrupt
        return fit(job, counts, chains)

    monkeypatch.setattr(genes._Job, "_fit", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        rates(COUNTS)
    assert list(caught.value.rows.index) == ["Actb"]


def test_a_table_that_seems_the_other_way_round_says_so():
    with pytest.warns(dcme.ModelWarning, match='other way round.*genes="rows"'):
        rates(COUNTS.T.to_csv(index_label="gene"))
    unnamed = pd.DataFrame(np.random.default_rng(1).poisson([0.2, 1, 3, 9], (12, 4)))
    with pytest.warns(dcme.ModelWarning, match="cells differ far more"):
        rates(unnamed.T)


def test_what_no_gene_can_tell_is_said_once():
    with pytest.warns(dcme.ModelWarning, match="cannot tell k, g apart") as caught:
        dcme.fit_each("=> X; k; X => ; g*X; X = 0; k = 1; g = 1", COUNTS, "X", ["k", "g"])
    assert len(caught) == 1


def test_a_gene_or_a_covariate_that_may_be_the_other_is_named():
    dosed = "=> X; k*dose; X => ; X; X = 0; k = 1; dose = 1"
    for heading, meant in (("Dose", "dose"), ("time_h", "time")):
        with pytest.warns(dcme.ModelWarning, match=f"'{heading}' is taken for a gene.*it {meant}"):
            dcme.fit_each(dosed, COUNTS.assign(**{heading: [1, 1, 2]}), "X", "k")
    with pytest.warns(dcme.ModelWarning, match="'dose' is taken for the parameter"):
        dcme.fit_each(dosed, {"Actb": [5] * 12, "dose": [1] * 11 + [2]}, "X", "k")
