"""Redraw the worked examples' pictures by running their pages: ``python docs/draw.py``."""

import doctest
from pathlib import Path
from typing import Any

if __name__ == "__main__":
    for page in Path(__file__).with_name("examples").glob("*.md"):
        names: dict[str, Any] = {}
        for example in doctest.DocTestParser().get_examples(page.read_text(encoding="utf-8")):
            exec(example.source, names)
        names["figure"].savefig(page.parents[1] / "images" / f"{page.stem}.png", dpi=90)
