"""Redraw the manual's pictures from its own examples: python docs/draw.py [PAGE ...]"""

import sys
from contextlib import chdir
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

from matplotlib import pyplot
from matplotlib.figure import Figure
from pages import PAGES, examples_of
from PIL import Image

STYLE = {"figure.figsize": (6.4, 3.6), "savefig.dpi": 100}
COLOURS = 256
"""A palette of this size makes a file several times smaller than one in full colour."""


def save(figure: Figure, path: Path) -> None:
    figure.savefig(full := BytesIO(), format="png")
    image = Image.open(full).convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE)
    image.save(path, optimize=True)


def draw(page: Path) -> None:
    """Run a page's examples, as far as its last picture."""
    examples, names = examples_of(page), {"__name__": "__main__"}
    while examples and not examples[-1].pictures:
        examples.pop()
    for code, pictures in examples:
        exec(code, names)
        figures = [pyplot.figure(number) for number in pyplot.get_fignums()]
        if len(figures) < len(pictures):
            sys.exit(f"{page.name}: no figure was made for {pictures[len(figures)].name}.")
        for figure, path in zip(figures, pictures, strict=False):
            save(figure, path)
        pyplot.close("all")


if __name__ == "__main__":
    pyplot.switch_backend("Agg")
    pyplot.rcParams.update(STYLE)
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        with TemporaryDirectory() as folder, chdir(folder):
            draw(page)
