"""Every Python example in the manual gives the values it quotes, and every link leads somewhere."""

import re
import subprocess
import sys
from importlib.util import find_spec

import pytest

import sbml_dcme as dcme
from docs.pages import DOCS, PAGES, examples_of
from tests.cases import ROOT
from tests.conformance.public import PUBLIC

QUOTED = re.compile(r"^(?:print\((.*)\)|([\w.]+))  # (\d[\d.e-]*)(?:[:;].*)?$", re.MULTILINE)


def as_assertion(match):
    """A line that quotes its value in a comment, as a check of all the digits quoted."""
    digits = len(match[3].partition("e")[0].replace(".", "").lstrip("0"))
    return f"assert float(format({match[1] or match[2]}, '.{digits}g')) == {match[3]}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    script = QUOTED.sub(as_assertion, "\n".join(code for code, _ in examples_of(page)))
    if "mpi4py" in script and not find_spec("mpi4py"):
        pytest.skip("needs the mpi extra; .ci/mpi runs it")
    for name in re.findall(r"BIOMD\d+\.xml", script):
        if not (PUBLIC / "biomodels" / name).exists():
            pytest.skip(f"needs {name} from BioModels")
        (tmp_path / name).symlink_to(PUBLIC.resolve() / "biomodels" / name)
    (tmp_path / "examples.py").write_text(script, "utf-8")
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    done = subprocess.run([sys.executable, "examples.py"], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    assert b"AccuracyWarning" not in done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, section in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists()
        if section:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
            assert section in anchors


def test_every_picture_comes_from_an_example():
    drawn = {path for page in PAGES for example in examples_of(page) for path in example.pictures}
    assert drawn == set((DOCS / "figures").iterdir())


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: sbml_dcme\.(\w+)", (DOCS / "reference.md").read_text("utf-8"), re.M)
    assert sorted([*listed, "__version__"]) == sorted(dcme.__all__)
