"""Rewrite the marked tables of benchmarks.md, and draw its figure, from the cached runs.

A table goes between the lines <!-- table: NAME --> and <!-- end table -->. The text around is kept.
"""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from benchmarks import cache
from benchmarks.cases import CASES
from benchmarks.figure import draw
from benchmarks.tables import make_tables

__all__ = ["main"]

# The body may not hold another opening marker, or a forgotten end would swallow the prose between.
_BLOCK = re.compile(r"<!-- table: (\S+) -->(?:(?!<!-- table:).)*?<!-- end table -->", re.DOTALL)


def main(argv: Sequence[str] | None = None) -> None:
    """Update the page, or start one with every table if there is none."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.report", description=__doc__)
    parser.add_argument("--docs", type=Path, default=Path(__file__).parent.parent / "docs", help="its folder")
    docs = parser.parse_args(argv).docs
    runs = pd.DataFrame([record for record in cache.read_all() if record["case"] in CASES])
    if runs.empty:
        parser.error("there are no cached runs; run python -m benchmarks.run first")
    blocks = {
        name: f"<!-- table: {name} -->\n\n{table}\n\n<!-- end table -->"
        for name, table in make_tables(runs).items()
    }
    page = docs / "benchmarks.md"
    text = (
        page.read_text("utf-8") if page.exists() else "\n\n".join(["# Benchmarks", *blocks.values()]) + "\n"
    )
    marked = _BLOCK.findall(text)
    if len(marked) != text.count("<!-- table:"):
        parser.error(f"each <!-- table: NAME --> in {page} needs its own <!-- end table -->")
    if unknown := [name for name in marked if name not in blocks]:
        parser.error(f"{page} marks the unknown tables {unknown}; choose from {list(blocks)}")
    draw(runs, docs / "figures" / "benchmarks.png")
    page.write_text(_BLOCK.sub(lambda match: blocks[match[1]], text), "utf-8")
    print(f"Wrote the figure and {len(marked)} of {len(blocks)} tables from {len(runs)} runs.")


if __name__ == "__main__":
    main()
