import re
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import sbml_dcme as dcme
from sbml_dcme.cli.main import main
from tests.cases import case

GENE = "Off => On; Off; On => Off; On; On => On + M; k*On; M => ; M; Off = 1; On = 0; M = 0; k = 9"
NAME = "<script>alert(1)</script> $x^"
NAMED = f'=> s1; 3; s1 => ; s1; => s2; s1; s2 => ; s2; s1 = 0; s2 = 0; s1 is "{NAME}"; s2 is "=2+2"'


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def gene():
    return dcme.steady_state(GENE)


@pytest.fixture(scope="module")
def course():
    return dcme.time_course(GENE, 0, 2, 5)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_every_plot_takes_a_label_and_a_colour(gene, course):
    table = dcme.sweep(GENE, {"k": [1, 2]}, observe="M")
    for draw in (
        lambda **style: gene.plot("M", log=True, **style),
        lambda **style: gene.plot("M", "On", **style),
        lambda **style: course.plot("M", **style),
        lambda **style: course.plot("M", heatmap=True, **style),
        lambda **style: dcme.first_passage(GENE, "M > 2", times=[1, 2]).plot(**style),
        lambda **style: dcme.plot_sweep(table, **style),
    ):
        ax = draw(ax=Figure().subplots(), label="mine", color="red")
        red, green, _ = (int(to_hex(ax.lines[0].get_color())[i : i + 2], 16) for i in (1, 3, 5))
        assert legend(ax) == ["mine"] and red == 255 and green < 100
        with pytest.raises(dcme.ModelError, match="colr"):
            draw(ax=Figure().subplots(), colr="red")


def test_overlays_hide_nothing(gene, ax):
    gene.given("On == 1").plot("M", ax=ax, label="on")
    gene.given("On == 0").plot("M", ax=ax, label="off")
    first, second = (bars[0] for bars in ax.containers)
    assert first.get_alpha() < 1 and first.get_facecolor() != second.get_facecolor()
    gene.given("M < 2").plot("M", ax=ax, marker="o")
    assert legend(ax) == ["on", "off"] and ax.get_ylim()[1] > 0.5 and ax.get_ylim()[0] == 0


def test_the_parts_by_promoter_add_up(gene, ax):
    gene.plot("M", by="On", ax=ax)
    off, on, whole = (line.get_ydata() for line in ax.lines)
    assert legend(ax) == ["On = 0 (50%)", "On = 1 (50%)", "all"]
    assert off + on == pytest.approx(whole)


def test_modes_are_marked_with_their_weights(ax):
    dcme.steady_state(case("schlogl")).plot(ax=ax, modes=True)
    assert [(text.xy[0], text.get_text()) for text in ax.texts] == [(563, "78%"), (82, "22%")]


def test_heat_maps_hold_a_marginal_in_each_column(course, ax):
    grid = course.plot("M", heatmap=True, ax=ax).collections[0].get_array()
    last = course.at(2).marginal("M")["probability"]
    assert grid[:, -1].tolist() == last[: len(grid)].tolist() and grid[0, 0] == 1
    table = dcme.sweep(GENE, {"k": [0, 4, -1]}, marginal="M")
    assert table.columns[:3].tolist() == ["k", "M", "probability"]
    assert table.groupby("k")["probability"].sum().tolist() == pytest.approx([0, 1, 1])
    assert table["failure"].notna().sum() == 1
    grid = dcme.plot_sweep(table, ax=Figure().subplots()).collections[0].get_array()
    assert np.arange(len(grid)) @ grid.data == pytest.approx([0, 2], abs=0.01)


class Tags(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize(
    "words", [["--marginal", NAME], ["--time", "1"], ["--describe"], ["--first-passage", "s1 > 2"]]
)
def test_a_report_is_self_contained_and_names_stay_text(tmp_path, words):
    (tmp_path / "<b>.ant").write_text(NAMED)
    places = ["--report", str(tmp_path / "page.html"), "--output", str(tmp_path)]
    assert main([str(tmp_path / "<b>.ant"), *words, *places]) == 0
    page = Tags((tmp_path / "page.html").read_text("utf-8"))
    assert NAME in page.text and "The model as it was read" in page.text
    assert not {"script", "b", "link"} & page.tags
    assert all(source.startswith("data:image/png") for source in page.sources)
    assert bool(page.sources) == bool(re.search("[Ee]rror", page.text)) == (words != ["--describe"])
    assert not any(",=2+2" in path.read_text() for path in tmp_path.glob("*.csv"))
