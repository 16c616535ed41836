import subprocess
import sys

import numpy as np
import pytest
from scipy.stats import poisson

import sbml_dcme as dcme
from tests.cases import ROOT, case

COLUMNS = ["formula", "size", "a_priori_lower", "a_priori_upper", "tail_bound", "basis"]


def test_moieties_of_the_toggle_switch():
    table = dcme.moieties(case("toggle_switch"))
    assert table.index.names == ["kind", "name"]
    assert list(table.loc["open"].index) == ["A", "B"]
    assert list(table.loc["closed"].index) == ["GeneA", "GeneB"]
    assert table.loc["open", "A"][lambda row: row > 0].to_dict() == {"A": 1, "bGeneB": 2}
    assert (table.dtypes == np.int64).all()


def test_birth_death_needs_83():
    table = dcme.meg_sizes(case("birth_death"))
    boundary = poisson.pmf(83, 40) / poisson.cdf(83, 40)
    expected = [83, boundary, boundary, poisson.sf(83, 40)]
    assert list(table.columns) == COLUMNS
    assert table.loc["X", ["formula", "basis"]].tolist() == ["X", "proved"]
    assert table.loc["X", COLUMNS[1:5]].tolist() == pytest.approx(expected, rel=1e-9, abs=0)
    assert dcme.meg_sizes(case("birth_death"), tol=1e-3)["size"]["X"] == poisson.isf(1e-3, 40)


def test_the_megs_share_tol():
    assert 1e-10 < dcme.meg_sizes(case("toggle_switch"))["tail_bound"].sum() <= 1e-9


def test_a_conditional_size_assumes_every_mrna():
    table = dcme.meg_sizes(case("gene_expression"))
    assert table["basis"].tolist() == ["proved", "conditional"]
    assert table["size"].tolist() == [35, poisson.isf(5e-10, 3500)]
    assert np.isnan(table["tail_bound"]["Protein"])


@pytest.mark.parametrize(
    "source",
    [
        case("protected_dimer"),
        case("runaway"),
        "=> X; 5*(1 + sin(time)); X => ; X; X = 0",
        "=> X; 1; X = 0; at (X >= 20): X = 0",
        "=> X; 1e15; X => ; X; X = 0",
    ],
)
def test_there_is_an_estimate_where_nothing_is_proved(source):
    (row,) = dcme.meg_sizes(source).itertuples()
    assert row.basis == "estimate"
    assert row.size > 20
    assert np.isnan(row.tail_bound)


def test_a_closed_network_needs_no_size():
    table = dcme.meg_sizes(case("two_groups"))
    assert table.empty
    assert list(table.columns) == COLUMNS


def test_a_bad_tol_is_refused():
    with pytest.raises(dcme.ModelError, match="tol"):
        dcme.meg_sizes(case("birth_death"), tol=0)


def test_nothing_slow_is_imported():
    script = (
        "import sys, sbml_dcme as dcme; dcme.meg_sizes(dcme.example('gene_expression'));"
        "print(*{'numba', 'scipy.optimize', 'scipy.integrate', 'scipy.stats'} & set(sys.modules))"
    )
    run = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, check=True)
    assert run.stdout.strip() == b""
