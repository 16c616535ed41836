"""One model fitted to each gene of a matrix."""

import gzip
import io
import warnings
from concurrent.futures import ThreadPoolExecutor

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import sbml_dcme as dcme
from sbml_dcme.inference import genes
from tests.cases import ROOT, case

pytestmark = pytest.mark.filterwarnings("error::sbml_dcme.errors.ModelWarning")

POISSON = "=> X; k; X => ; X; X = 0; k = 1"
COUNTS = pd.DataFrame({"Actb": [30, 42, 39], "Sox2": [1, 0, 5]}, ["c1", "c2", "c3"])
MODELS = ROOT / "tests" / "models"


def rates(matrix, **options):
    return dcme.fit_each(POISSON, matrix, "X", "k", **options)["k"].to_dict()


@pytest.mark.parametrize(
    ("matrix", "genes"),
    [
        (COUNTS, "columns"),
        (COUNTS.T, "rows"),
        (COUNTS.assign(cell=COUNTS.index).to_csv(index=False), "columns"),
        ("".join(f",,{line}\n" for line in COUNTS.to_csv().split()), "columns"),
        (COUNTS.to_csv(), "columns"),
        (COUNTS.to_csv(index=False, sep=";", decimal=",", float_format="%.1f"), "columns"),
        (COUNTS.reset_index(drop=True).to_csv(), "columns"),
        ("Counts of plate 3\n\n" + COUNTS.T.to_csv(sep="\t", index_label="gene"), "rows"),
        (COUNTS.T.to_csv(sep=" ", index_label=False), "rows"),
        (COUNTS.T.set_axis([0, 1, 2], axis=1).to_csv(), "rows"),
        (io.BytesIO(COUNTS.to_csv().encode("utf-16")), "columns"),
        (anndata.AnnData(COUNTS.astype(np.float32)), "columns"),
        (anndata.AnnData(COUNTS.T), "rows"),
        (io.BytesIO(COUNTS.to_parquet()), "columns"),
        (io.BytesIO(gzip.compress(COUNTS.T.to_csv().encode())), "rows"),
        ("# " + COUNTS.to_csv(index=False), "columns"),
        ("# " + COUNTS.to_csv(index=False, sep=" "), "columns"),
        (COUNTS.set_axis(["# 1", "# 2", "# 3"]).to_csv(), "columns"),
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
    with ThreadPoolExecutor(2) as pool, pytest.warns(dcme.ModelWarning) as caught:
        table = dcme.fit_each(POISSON, matrix, "X", "k", intervals=True, executor=pool)
    assert len(caught) == 1 and "2 of 6 genes could not be fitted" in str(caught[0].message)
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


def test_a_first_row_of_counts_is_a_cell():
    path, means = MODELS / "matrix_without_header.csv", [3.333333, 11.25, 30.16667]
    assert rates(path) == pytest.approx(dict(enumerate(means)), rel=1e-3)
    named = pytest.approx(dict(zip("abc", means, strict=True)), rel=1e-3)
    assert rates(path, columns=list("abc")) == named
    assert rates(np.loadtxt(path, delimiter=","), columns=list("abc")) == named
    gap = pytest.approx({0: 3, 1: 5}, rel=1e-3)
    assert rates("NA,5\n3,4\n3,6\n") == gap and rates(",5\n3,4\n3,6\n") == gap
    with pytest.warns(dcme.ModelWarning, match="header=None"):
        rates(pd.read_csv(path, comment="#"))
    with pytest.warns(dcme.ModelWarning, match="first row.*is read as counts"):
        found = rates(COUNTS.T.to_csv(header=False), genes="rows")
    assert found == pytest.approx({"Actb": 37, "Sox2": 2}, rel=1e-3)


def test_genes_may_have_numbers_for_names():
    numbered = COUNTS.set_axis([7157, 1956], axis=1)
    exact = pytest.approx({"7157": 37, "1956": 2}, rel=1e-3)
    assert rates(numbered.to_csv()) == exact
    with pytest.warns(dcme.ModelWarning, match="header .7157, 1956. has only numbers"):
        assert rates(numbered.to_csv(index=False)) == exact
    assert list(rates(pd.DataFrame(COUNTS.to_numpy()).to_csv(index=False))) == ["0", "1"]


def test_a_histogram_is_not_taken_for_two_genes():
    table = pd.read_csv(MODELS / "histogram_table.csv", comment="#")
    for matrix in (MODELS / "histogram_table.csv", table[["cells", "M"]]):
        with pytest.raises(dcme.ModelError, match="looks like a histogram") as refusal:
            rates(matrix)
        assert rates(matrix, **refusal.value.remedies[0].options) == pytest.approx({"M": 3.1}, 1e-4)
    for matrix in (table.to_csv(header=False, index=False), table.assign(treated=table["cells"])):
        with pytest.warns(dcme.ModelWarning, match="rises one by one|only numbers") as caught:
            rates(matrix)
        assert any("histogram" in str(one.message) for one in caught)
    with pytest.warns(dcme.ModelWarning, match="histogram, give weights='cells'"):
        rates("cells,U,S\n9,0,0\n4,0,1\n4,1,0\n2,1,1\n")


def layered():
    table = pd.read_csv(MODELS / "spliced_layers.csv", comment="#").rename(index=str)
    unspliced, spliced = (
        table.iloc[:, at].set_axis(["Syt1", "Gad1"], axis=1) for at in ([0, 1], [2, 3])
    )
    layers = {"unspliced": sparse.csr_matrix(unspliced), "spliced": spliced.to_numpy()}
    return anndata.AnnData(unspliced + spliced, layers=layers), unspliced, spliced


def test_a_layer_is_fitted_and_never_falls_back_on_x_in_silence():
    data, model = layered()[0], case("spliced_layers")
    for species, observe in (("spliced", {"spliced": "S"}), ("S", {"spliced": "S"})):
        table = dcme.fit_each(model, data, species, "k", observe=observe)
        assert table["k"].tolist() == pytest.approx([8.033333, 10.36667], rel=1e-4)
    with pytest.warns(dcme.ModelWarning, match="no layer 'splced', so its X is fitted"):
        dcme.fit_each(model, data, "splced", "k", observe={"splced": "S"})
    with pytest.raises(dcme.ModelError, match="Did you mean 'spliced'"):
        dcme.fit_each(model, data, {"splced": "S"}, "k")


@pytest.mark.parametrize("form", ["memory", "backed", "mapping", "arrays"])
def test_two_layers_are_fitted_together(form, tmp_path):
    data, unspliced, spliced = layered()
    data.write_h5ad(tmp_path / "two.h5ad")
    source = {
        "memory": data,
        "backed": anndata.read_h5ad(tmp_path / "two.h5ad", backed="r"),
        "mapping": {"spliced": spliced.iloc[::-1, ::-1], "unspliced": unspliced.to_csv()},
        "arrays": dict(data.layers),
    }[form]
    layers, model = {"unspliced": "U", "spliced": "S"}, case("spliced_layers")
    table = dcme.fit_each(model, source, layers, ["k", "b"], capture={"U": 0.5}, of={"U": "k/b"})
    # The two counts are independent and Poisson, with means k/b and k.
    assert table["k"].tolist() == pytest.approx(spliced.mean().tolist(), rel=1e-3)
    assert table["U"].tolist() == pytest.approx((2 * unspliced.mean()).tolist(), rel=1e-3)
    with pytest.raises(dcme.ModelError, match=r"same genes.*only one of the two has Gad1"):
        dcme.fit_each(model, {"unspliced": unspliced, "spliced": spliced[["Syt1"]]}, layers, "k")


@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_matrix])
def test_raw_counts_are_found_in_raw_also_on_disk(stored, tmp_path):
    data = anndata.AnnData(stored(COUNTS.to_numpy()), COUNTS[[]], COUNTS.T[[]])
    scaled = anndata.AnnData(np.log1p(COUNTS[["Sox2"]]))
    scaled.raw = data
    data.write_h5ad(tmp_path / "counts.h5ad")
    scaled.write_h5ad(tmp_path / "scaled.h5ad")
    exact = pytest.approx({"Actb": 37, "Sox2": 2}, rel=1e-3)
    assert rates(scaled.raw) == exact
    assert rates(anndata.read_h5ad(tmp_path / "counts.h5ad", backed="r")) == exact
    backed = anndata.read_h5ad(tmp_path / "scaled.h5ad", backed="r")
    assert dcme.fit_each(POISSON, backed, {"raw": "X"}, "k")["k"].to_dict() == exact
    with pytest.warns(dcme.ModelWarning, match=r"fractional.*in a layer \(raw\)"):
        rates(backed)


def test_obs_holds_no_counts_whatever_its_columns_are_called():
    model = '=> U; k; U => S; 4*U; S => ; S; U = 0; S = 0; k = 1; U is "nascent"'
    data = anndata.AnnData(COUNTS, pd.DataFrame(1, COUNTS.index, ["nascent", "U", "u"]))
    assert dcme.fit_each(model, data, "S", "k")["k"].tolist() == pytest.approx([37, 2], rel=1e-3)


def test_a_matrix_takes_the_time_and_the_noise_of_a_table():
    timed, exact = COUNTS.assign(Time=[1, 1, 1]), {"Actb": 37, "Sox2": 2}
    assert rates(timed, time=None) == pytest.approx(exact, rel=1e-3)
    found = rates(timed.rename(columns={"Time": "h"}), time="h", noise={"X": "poisson(1)"})
    assert found == pytest.approx({k: (1 - v) / np.expm1(-1) for k, v in exact.items()}, rel=1e-3)
    glow = dcme.fit_each(POISSON, 10 * COUNTS + 0.5, "GFP", "k", noise={"GFP": "normal(10*X, 1)"})
    assert glow["k"].to_dict() == pytest.approx(exact, rel=1e-3)
    with pytest.warns(dcme.ModelWarning, match="traces of the same cells"):
        rates("cell,time,Actb\na,1,3\nb,1,4\na,2,5\nb,2,6\n")


def test_each_gene_has_the_warnings_intervals_and_goodness_of_its_own_fit():
    random, options = np.random.default_rng(1), {"bounds": {"k": (0, 20)}, "seed": 1}
    matrix = pd.DataFrame({"fine": random.poisson(5, 200), "high": random.poisson(30, 200)})
    matrix["wide"] = random.negative_binomial(1, 0.1, 200)
    asked = {"intervals": True, "of": {"wait": "1/k"}, "goodness": True}
    table = dcme.fit_each(POISSON, matrix, "X", "k", **asked, **options)
    assert table["warnings"].isna().tolist() == [True, False, False]
    for gene, row in table.iterrows():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            alone = dcme.fit(POISSON, {"X": matrix[gene]}, "k", **options)
            ends = alone.intervals(of={"k": "k", "wait": "1/k"})
        assert (row["warnings"] or "") == " ".join(str(one.message) for one in caught)
        found = row[["wait", "wait_lower", "wait_upper"]].tolist()
        assert found == pytest.approx(ends.loc["wait"].tolist()[:3], rel=1e-3)
        assert row["p_value"] == pytest.approx(alone.goodness(1)["p_value"][0], abs=0.05)
