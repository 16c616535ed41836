"""Without the mpi extra. The tests that need it are in tests/mpi/."""

import sys

import pytest

import sbml_dcme as dcme
from sbml_dcme.cli.main import main
from tests.cases import case

REMEDY = 'pip install ".[mpi]"'


def test_petsc_without_the_extra_says_how_to_install_it(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    with pytest.raises(dcme.ModelError) as caught:
        dcme.steady_state(case("birth_death"), method="petsc")
    assert REMEDY in str(caught.value)
    assert main(["--example", "birth_death", "--method", "petsc"]) == 1
    assert REMEDY in capsys.readouterr().err


def test_without_the_extra_the_other_ranks_fail_in_silence(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    monkeypatch.setenv("PMI_RANK", "3")
    monkeypatch.setattr("sbml_dcme.cli.main._SECONDS_FOR_THE_ROOT", 0)
    assert main(["--example", "birth_death", "--method", "petsc"]) == 1
    assert capsys.readouterr() == ("", "")
