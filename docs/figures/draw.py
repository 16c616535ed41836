"""Redraw the pictures in this folder: python docs/figures/draw.py

Four are the error figures of Cao, Terebus and Liang (2016), at that paper's sizes. The others are
the landscape in the README and the fit in fitting.md.
"""

from pathlib import Path

from matplotlib.figure import Figure

import sbml_dcme as dcme

FOLDER = Path(__file__).parent
PAPER_SIZES = {
    "birth_death": [200],
    "gene_expression": [64, 2580],
    "toggle_switch": [120, 80],
    "phage_lambda": [80, 38],
}
SWITCH = """
    => A; k/(1 + (B/K)^2);  A => ; A
    => B; k/(1 + (A/K)^2);  B => ; B
    A = 0; B = 0; k = 40; K = 12
"""
GENE = """
    => On; kon*(1 - On);  On => ; koff*On
    => M; ks*On;          M => ; M
    On = 0; M = 0; kon = 0.5; koff = 1.5; ks = 40
"""


def draw_errors(name: str, sizes: list[int]) -> None:
    figure = Figure(figsize=(4.6 * len(sizes), 3.6), layout="constrained")
    result = dcme.steady_state(dcme.example(name), sizes=sizes)
    result.plot_errors(figure.subplots(1, len(sizes)))
    figure.suptitle(name.replace("_", " "))
    figure.savefig(FOLDER / f"{name}.png", dpi=90)


def draw_landscape() -> None:
    figure = Figure(figsize=(9.6, 4), layout="constrained")
    result = dcme.steady_state(SWITCH)
    for ax, log in zip(figure.subplots(1, 2), (False, True), strict=True):
        result.plot("A", "B", ax=ax, log=log, modes=True, flux=True)
        ax.set(xlim=(-0.5, 62), ylim=(-0.5, 62))
    figure.savefig(FOLDER / "landscape.png", dpi=100)


def draw_fit() -> None:
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    cells = dcme.steady_state(GENE).sample(1000, seed=1)[["M"]]
    dcme.fit(GENE, cells, {"kon": 1, "koff": 1, "ks": 10}).plot(figure=figure)
    figure.savefig(FOLDER / "fit.png", dpi=100)


def main() -> None:
    for name, sizes in PAPER_SIZES.items():
        draw_errors(name, sizes)
    draw_landscape()
    draw_fit()


if __name__ == "__main__":
    main()
