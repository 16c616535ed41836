import bz2
import gzip
import io
import zipfile
from concurrent.futures import ThreadPoolExecutor

import libsbml
import pytest

import sbml_dcme as dcme
from sbml_dcme.importer.model import example_files
from tests.importer.building import initial, load, meaning, rates, sbml

XML = sbml(more="<!-- 5 µM, café -->")
ANTIMONY = '# 5 µM, café\nJ: X => ; k*X // import "this"\nX = 3\nk = 2\nX is "important café"'
MANIFEST = "<omexManifest>{}</omexManifest>"
ENTRY = '<content location="./{}" format="http://identifiers.org/combine.specifications/sbml" {}/>'
COMP = """<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"
  xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true">
<model id="top"><comp:listOfSubmodels><comp:submodel comp:id="A" comp:modelRef="part"/>
</comp:listOfSubmodels></model><comp:listOfExternalModelDefinitions>
<comp:externalModelDefinition comp:id="part" comp:source="{}" comp:modelRef="birth_death"/>
</comp:listOfExternalModelDefinitions></sbml>"""
PART = example_files()["birth_death"].read_text()
IMPORTER = 'import "{}"\nmodel top\n A: birth_death()\nend'


def archive(files):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as output:
        for name, content in files.items():
            output.writestr(name, content)
    return data.getvalue()


@pytest.mark.parametrize("text", [XML, ANTIMONY], ids=["sbml", "antimony"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "latin-1", "cp1252"]
)
def test_any_encoding_and_line_end(tmp_path, text, line_end, encoding):
    path = tmp_path / "mödel k=1.whatever"
    path.write_bytes(f"\n \n{text}".replace("\n", line_end).encode(encoding))
    assert meaning(load(str(path))) == meaning(load(text))


@pytest.mark.parametrize(
    "data",
    [
        gzip.compress(XML.encode()),
        bz2.compress(XML.encode()),
        archive({"a/model.sbml": XML, "readme.txt": "hello", "__MACOSX/._model.ant": "x"}),
        archive(
            {
                "manifest.xml": MANIFEST.format(
                    ENTRY.format("other.xml", "") + ENTRY.format("a/b.xml", 'master="true"')
                ),
                "other.xml": PART,
                "a/b.xml": XML,
            }
        ),
    ],
    ids=["gzip", "bzip2", "zip", "combine"],
)
def test_containers(tmp_path, data):
    (tmp_path / "model").write_bytes(data)
    assert meaning(load(tmp_path / "model")) == meaning(load(XML))
    with pytest.raises(dcme.ModelError, match="cut off"):
        dcme.load(data[:-30])


@pytest.mark.parametrize("mode", ["r", "rb"])
def test_an_open_file_is_left_as_it_was(tmp_path, mode):
    (tmp_path / "model").write_text(XML, encoding="utf-16")
    with open(tmp_path / "model", mode) as stream:
        assert meaning(load(stream)) == meaning(load(stream)) == meaning(load(io.StringIO(XML)))
    with pytest.raises(dcme.ModelError, match="closed"):
        dcme.load(stream)


def test_libsbml_objects_are_not_changed():
    document = libsbml.readSBMLFromString(PART)
    before = document.toSBML()
    for source in (document, document.getModel(), document.getModel().clone()):
        assert meaning(load(source)) == meaning(load(PART))
    assert document.toSBML() == before


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "is empty"),
        (b"\xef\xbb\xbf \n", "is empty"),
        (b"<!DOCTYPE html>\n<html><p>Not found<br></html>", "HTML web page"),
        (XML[:400].encode(), "cut off"),
        (XML.replace("</model>", "</modl>").encode(), "not well-formed.*line 12"),
        (b"<sedML/>", "<sedML>, not SBML"),
        (b'<sbml level="3"/>', "without a <model>"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(200)), "binary data"),
        (b"Dear colleague,\nhere it is.", "not SBML.*line 1"),
        (b"=> X; k\nk = 0,5", "line 2.*decimal comma"),
        ("=> X; k\nk = 1\N{MINUS SIGN}2".encode(), "line 2.*ASCII"),
        (b"A <-> B; k", "->"),
        (b"X => Y; 1; Y := 2*X", "invalid SBML.*'Y' occurs in both"),
        (archive({"a.xml": XML, "b.xml": XML}), r"several models \(a.xml, b.xml\)"),
        (archive({"data.csv": "1,2"}), "no SBML"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_is_no_model_says_what_it_is(tmp_path, content, words):
    (tmp_path / "model.xml").write_bytes(content)
    with pytest.raises(dcme.ModelError, match=words):
        dcme.load(tmp_path / "model.xml")


def test_a_source_that_is_no_file(tmp_path):
    (tmp_path / "model.xml").write_text(XML)
    for source, words in [
        (str(tmp_path / "modle.xml"), "does not exist.*Did you mean .*model.xml"),
        ("k=1/model.xml", "does not exist"),
        (tmp_path, "is a folder"),
        ("x" * 5000, "cannot be read"),
        (None, "from NoneType"),
    ]:
        with pytest.raises(dcme.ModelError, match=words):
            dcme.load(source)


@pytest.mark.parametrize("template", [COMP, IMPORTER], ids=["comp", "antimony"])
def test_imports_come_only_from_the_models_folder(tmp_path, template):
    folder = tmp_path / "project"
    (folder / "parts").mkdir(parents=True)
    (folder / "parts" / "ä part.xml").write_text(PART, encoding="utf-16")
    (tmp_path / "outside.xml").write_text(PART)
    (folder / "link.xml").symlink_to(tmp_path / "outside.xml")
    (folder / "indirect.xml").write_text(COMP.format("../outside.xml"))

    def importing(reference):
        (folder / "top").write_text(template.format(reference), encoding="utf-8")
        return load(folder / "top")

    assert rates(importing("parts/ä part.xml"), A__X=40, A_X=40) == [1, 1]
    outside = tmp_path / "outside.xml"
    for reference in (
        "../outside.xml",
        outside,
        outside.as_uri(),
        "link.xml",
        "indirect.xml",
        "no",
    ):
        with pytest.raises(dcme.ModelError, match="own folder"):
            importing(reference)
    with pytest.raises(dcme.ModelError, match="no folder"):
        dcme.load(template.format("parts/ä part.xml"))


def test_imports_within_an_archive():
    data = archive({"m/top.xml": COMP.format("../part.xml"), "part.xml": PART})
    assert initial(load(data)) == {"A__X": 0}


def test_faulty_submodels_are_refused(tmp_path):
    (tmp_path / "top.xml").write_text(COMP.format("top.xml"))
    with pytest.raises(dcme.ModelError, match="libSBML"):
        dcme.load(tmp_path / "top.xml")


def test_what_antimony_leaves_out_warns():
    with pytest.warns(dcme.ModelWarning, match="reactions are named J"):
        dcme.load("J: X => ; X\nJ: => X; 1\nX = 0")
    with pytest.warns(dcme.ModelWarning, match="reads model b and leaves out a"):
        dcme.load("model a\n J: => X; 1; X = 0\nend\nmodel b\n J: => Y; 1; Y = 0\nend")


def test_threads_can_load_antimony_at_once():
    with ThreadPoolExecutor(4) as pool:
        models = pool.map(lambda count: dcme.load(f"=> X; 1; X = {count}"), range(12))
    assert [initial(model)["X"] for model in models] == list(range(12))
