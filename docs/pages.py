"""The pages of the manual, and the Python examples in them.

The examples of a page run in order, as one script. The *pictures* of an example are the images that
stand between it and the next one. They show the figures that it makes, in the same order.
"""

import re
from pathlib import Path
from typing import NamedTuple

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]


class Example(NamedTuple):
    code: str
    pictures: list[Path]


def examples_of(page: Path) -> list[Example]:
    text = page.read_text("utf-8")
    parts = re.split(r"^```python\n(.*?)^```", text, flags=re.DOTALL | re.MULTILINE)
    return [
        Example(code, [page.parent / name for name in re.findall(r"!\[[^]]*\]\(([^)]*)\)", after)])
        for code, after in zip(parts[1::2], parts[2::2], strict=True)
    ]
