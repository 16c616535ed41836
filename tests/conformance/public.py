"""Where the public model collections are, and the models in them that load."""

import os
from pathlib import Path

import pytest

import sbml_dcme as dcme
from tests.cases import ROOT

PUBLIC = Path(os.environ.get("SBML_DCME_PUBLIC", ROOT.parent / "shared" / "public"))
SETS = ("biomodels", "semantic-suite")
FILES = [file for name in SETS for file in sorted((PUBLIC / name).glob("*.xml"))]


def load_or_skip(file):
    try:
        return dcme.load(file, molecules_per_unit=1)
    except dcme.ModelError:
        pytest.skip("refused on loading")
