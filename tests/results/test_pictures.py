import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import sbml_dcme as dcme
from sbml_dcme.cli.main import main
from sbml_dcme.results.page import Page
from sbml_dcme.results.tables import column_text
from sbml_dcme.results.time_plots import plot_stays_by_decade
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


def test_a_spike_at_zero_does_not_darken_a_heat_map(ax):
    slow = GENE.replace("Off; On =>", "Off/10; On =>").replace("Off; On;", "Off; On/10;")
    mesh = dcme.plot_sweep(dcme.sweep(slow, {"k": [20, 21]}, marginal="M"), ax=ax).collections[0]
    assert mesh.get_array()[0, 0] > 0.3 and mesh.norm(mesh.get_array()[19, 0]) > 0.5


def test_flux_lines_stay_where_the_cells_are(ax):
    steady = dcme.steady_state("=> M; 8; M => ; M; M => M + P; 3*M; P => ; P; M = 0; P = 0")
    lines = steady.plot("M", "P", ax=ax, flux=True).collections[1].get_segments()
    chances = steady.marginal("M", "P").set_index(["M", "P"])["probability"]
    crossed = chances[list(map(tuple, np.rint(np.vstack(lines)).astype(int)))]
    assert len(lines) > 20 and crossed.min() > chances.max() / 300


def test_an_axis_that_skips_counts_says_so(ax):
    dcme.steady_state("=> 2 X; 3; 2 X => ; X; X = 0").plot(ax=ax)
    assert ax.get_xlabel() == "X (molecules), in steps of 2"


def test_paths_have_one_entry_in_the_legend_for_each_species(ax):
    dcme.simulate(GENE, 0, 2, 5, runs=4, seed=1).plot("M", paths=3, ax=ax)
    assert len(ax.lines) == 3 and legend(ax) == ["M"]


def test_long_stays_show_beside_short_ones():
    stay = dcme.steady_state(case("channel")).dwell_time("O1 + O2 == 1")
    left, right = Figure().subplots(1, 2)
    assert (stay.plot(ax=left).get_xscale(), left.get_yscale()) == ("log", "log")
    plot_stays_by_decade(stay.cdf, right)
    times, shares = right.lines[0].get_data()
    area = np.diff(np.log10(times)) @ (shares[1:] + shares[:-1]) / 2
    assert area == pytest.approx(np.ptp(stay.cdf["probability"].iloc[1:]), abs=1e-3)


def test_errors_have_two_digits_and_bounds_are_rounded_up():
    def text(name):
        return column_text(pd.Series([0.0123456, 123.456, np.nan], name=name), 6)

    assert text("mean") == ["0.0123456", "123.456", "-"]
    assert text("standard_error") == ["0.012", "120", "-"]
    assert text("error_bound") == ["1.3e-02", "1.3e+02", "-"]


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


@pytest.fixture
def page_text(tmp_path, monkeypatch):
    """The words of a result's page. Its pictures are not drawn, which takes most of the time."""
    monkeypatch.setattr("sbml_dcme.results.page.rendered", lambda x: dict.fromkeys(x, b""))

    def text(result):
        result.report(tmp_path / "page.html")
        return Tags((tmp_path / "page.html").read_text("utf-8").partition("<body>")[2]).text.strip()

    return text


def test_a_page_opens_with_the_landscape_and_explains_its_terms(gene, page_text):
    text = page_text(gene)
    assert text.startswith(
        "Steady state\nPlots\nThe landscape: the probability of each count of M."
    )
    assert text.index("How accurate") < text.index("Error: at most") < text.index("Tables")
    assert "∞" in text and not re.search(r"\binf\b", text) and "Red marks" not in text
    for explained in ("Its barrier is", "A MEG holds", "The a priori figures are", "Fano factor"):
        assert text.count(explained) == 1


def test_a_page_is_named_for_what_it_shows(gene, page_text):
    assert page_text(dcme.simulate(GENE, 0, 2, 5, runs=4, seed=1)).startswith("Simulation\n")
    stay = page_text(gene.dwell_time("On == 1", times=[1]))
    assert stay.startswith("Dwell time\nA stay lasts while On == 1") and "arriv" not in stay
    alive = dcme.quasi_stationary("model rabbits; X => 2 X; X; X => ; X*X/5; X = 5; end")
    assert page_text(alive).startswith("Quasi-stationary distribution of rabbits\n")


def test_a_species_is_not_explained_as_one_of_our_columns(tmp_path):
    table = pd.DataFrame({"size": [1], "barrier": [2], "probability": [1.0]})
    Page("Marginal", None, [], {"Counts": table}, {}).write(tmp_path / "page.html")
    assert 'class="legend"' not in (tmp_path / "page.html").read_text("utf-8")
