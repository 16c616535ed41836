import contextlib
import gzip
import random
import re
import threading
import time

import psutil
import pytest

import sbml_dcme as dcme
from sbml_dcme.importer import limits
from sbml_dcme.importer.documents import converter, decoding, xml_tree
from sbml_dcme.importer.model import example_files
from tests.cases import case
from tests.importer.building import MATH, load, rates, sbml
from tests.importer.test_files import archive

RICH = """function f(x, k)
  k*x/(1 + x)
end
model part(A)
  J: A -> B; f(A, k) - 2*B; A = 3; B = 0; k = 1
end
model top()
  compartment C = 2; species X in C, $S in C; P: part(X); S = N; N = 2
  2 X + S => 3 Y; piecewise(X^2*r, X > 1, 0); r := N*exp(-time); Y = 0; j = 1
  E: at time > N && time < 5, priority=1: Y = Y + 1, j = 2
  F: at Y > 9: Y = 0
end
"""


def nested(levels):
    return "<apply><abs/>" * levels + "<ci>X</ci>" + "</apply>" * levels


def doubling_functions(count):
    call = "<apply><ci>f{}</ci><apply><plus/><ci>x</ci><cn>{}</cn></apply></apply>"
    bodies = ["<ci>x</ci>"] + [
        f"<apply><times/>{call.format(n, 1)}{call.format(n, 2)}</apply>" for n in range(count)
    ]
    functions = "".join(
        f'<functionDefinition id="f{n}">'
        + MATH.format(f"<lambda><bvar><ci>x</ci></bvar>{body}</lambda>")
        + "</functionDefinition>"
        for n, body in enumerate(bodies)
    )
    more = f"<listOfFunctionDefinitions>{functions}</listOfFunctionDefinitions>"
    return sbml(f"<apply><ci>f{count}</ci><ci>X</ci></apply>", more=more)


def chained_rules(count, uses):
    names = [f"p{n}" for n in range(count)]
    rules = "".join(
        f'<assignmentRule variable="{name}">'
        + MATH.format(f"<apply><plus/>{f'<ci>{before}</ci>' * uses}<cn>1</cn></apply>")
        + "</assignmentRule>"
        for before, name in zip(["X", *names], names, strict=False)
    )
    parameters = "".join(f'<parameter id="{name}" constant="false"/>' for name in names)
    more = f"<listOfRules>{rules}</listOfRules>"
    return sbml(f"<ci>{names[-1]}</ci>", parameters=parameters, more=more)


def test_depth_and_length_within_the_limits_load():
    assert rates(load(sbml(nested(990))), X=3) == [3]
    product = "".join(f"<apply><minus/><ci>X</ci><cn>{n}</cn></apply>" for n in range(4, 300))
    assert len(load(sbml(f"<apply><times/>{product}</apply>", level=2, reaction="")).reactions) == 1
    assert rates(load(chained_rules(1100, uses=1)), X=3) == [1103]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: sbml(nested(100_000)), "1,000 levels"),
        (lambda: sbml(more="<annotation>" + "<a>" * 2000), "1,000 levels"),
        (lambda: "=> X; " + "(" * 100_000 + "1" + ")" * 100_000, "1,000 levels"),
        (lambda: "=> X; " + "2^" * 100_000 + "1", "5,000 operators"),
        (lambda: doubling_functions(60), "100,000 terms"),
        (lambda: chained_rules(60, uses=2), "100,000 terms"),
        (lambda: '<!DOCTYPE sbml [<!ENTITY a "1">]><sbml level="3">&a;</sbml>', "entity"),
    ],
)
def test_input_past_a_limit_is_refused(make, words):
    with pytest.raises(dcme.ModelError, match=words):
        dcme.load(make())


def test_the_size_limit_also_holds_after_unpacking(tmp_path, monkeypatch):
    with open(tmp_path / "sparse.xml", "wb") as stream:
        stream.truncate(limits.MOST_BYTES + 1)
    with pytest.raises(dcme.ModelError, match="limit of 100 MB"):
        dcme.load(tmp_path / "sparse.xml")
    for module in (limits, decoding):
        monkeypatch.setattr(module, "MOST_BYTES", 10**6)
    padded = sbml() + " " * 10**6
    for data in (gzip.compress(padded.encode()), archive({"model.xml": padded})):
        with pytest.raises(dcme.ModelError, match=r"once unpacked.*limit of 1 MB"):
            dcme.load(data)


def test_too_many_elements_are_refused(monkeypatch):
    monkeypatch.setattr(xml_tree, "MOST_ELEMENTS", 10)
    with pytest.raises(dcme.ModelError, match="10 XML elements"):
        dcme.load(sbml())


@pytest.fixture(params=["own timer", "watched"])
def timer(request, monkeypatch):
    """Both ways of limiting the converter's processor time. The second is that of Windows."""
    if request.param == "watched":
        monkeypatch.setattr(converter, "_HAS_TIMER", False)
        monkeypatch.setattr(converter, "_STARTING_SECONDS", 0)
    converter._convert_once.cache_clear()


def test_a_validation_that_must_wait_for_a_processor_is_not_cut_off(timer, monkeypatch):
    text = chained_rules(300, uses=1)
    with monkeypatch.context() as patch:
        patch.setattr(converter, "validation_seconds", lambda characters: 60)
        load(sbml())
    monkeypatch.setattr(converter, "validation_seconds", lambda characters: 0.5)
    child, finished = psutil.Process(converter._converter._process.pid), threading.Event()

    def starve():
        for _ in range(3):
            child.suspend()
            finished.wait(0.6)
            child.resume()
            time.sleep(0.002)

    thread = threading.Thread(target=starve)
    thread.start()
    try:
        assert rates(load(text), X=3) == [303]
    finally:
        finished.set()
        thread.join()


def test_antimony_that_runs_away_is_stopped_and_the_next_load_works(timer, monkeypatch):
    rules = "".join(f"a{n + 1} := a{n} + a{n}\n" for n in range(60))
    with monkeypatch.context() as patch, pytest.raises(dcme.ModelError, match="limit"):
        patch.setattr(converter, "conversion_seconds", lambda characters: 0.2)
        dcme.load(f"a0 = 1\n{rules}=> X; a60; X = 0")
    monkeypatch.undo()
    assert rates(load("=> X; 12345; X = 0"), X=0) == [12345]


def mutants(text, count):
    """Copies with a few tokens dropped, repeated, or swapped for others of the text."""
    generator = random.Random(0)
    tokens = re.findall(r"<[^<>]*/>|[\w.]+|\s+|.", text)
    words = [token for token in tokens if token.isalnum()] + ["0", "-1", "1e999", "NaN", "é", ""]
    places = [place for place, token in enumerate(tokens) if not token.isspace()]
    for _ in range(count):
        copy = list(tokens)
        for place in generator.sample(places, generator.randint(1, 2)):
            others = [generator.choice(words)] * 4 + ["", copy[place] * 2, generator.choice(tokens)]
            copy[place] = generator.choice(others)
        yield "".join(copy)


def value_mutants(text, count):
    """Well-formed copies of an SBML text, with one attribute, name or line changed."""
    generator = random.Random(0)
    spots = list(re.finditer(r'(?<==")[^"]*|(?<=> )\S+(?= <)|<\w+/>|<\w+ [^<>]*/>', text))
    odd = ["", "0", "-1", "0.5", "1e308", "INF", "NaN", "<minus/>", "<pi/>"]
    for _ in range(count):
        spot = generator.choice(spots)
        new = generator.choice([generator.choice(spots)[0], generator.choice(odd)])
        yield text[: spot.start()] + new + text[spot.end() :]


@pytest.mark.filterwarnings("ignore::sbml_dcme.ModelWarning")
def test_mutated_models_load_or_raise_our_error():
    texts = [
        *mutants(RICH, 30),
        *mutants(case("telegraph").read_text(), 15),
        *mutants(example_files()["birth_death"].read_text(), 100),
        *value_mutants(converter.convert("antimony", RICH, {}, "").text, 200),
    ]
    loaded = 0
    for text in texts:
        with contextlib.suppress(dcme.DcmeError):
            model = dcme.load(text)
            loaded += model.propensities(model.species.T).shape == (1, len(model.reactions))
    assert 50 < loaded < len(texts) - 50
