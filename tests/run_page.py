"""Run a Markdown page's Python blocks in order, as one script: `python -I tests/run_page.py PAGE`.

It needs only the standard library, so it also serves environments without pytest.
"""

import os
import re
import sys
import textwrap
import types
import warnings
from pathlib import Path

BLOCK = re.compile(r"^[ \t]*```python\b[^\n]*\n(.*?)^[ \t]*```[ \t]*$", re.MULTILINE | re.DOTALL)


def blocks(page: Path) -> list[str]:
    """The page's Python blocks, each padded so that a traceback gives its line in the page."""
    text = page.read_text(encoding="utf-8")
    return ["\n" * text.count("\n", 0, m.start(1)) + textwrap.dedent(m[1]) for m in BLOCK.finditer(text)]


def run(page: Path) -> None:
    sources = blocks(page)
    if not sources:
        sys.exit(f"{page} has no Python block.")
    os.environ["MPLBACKEND"] = "Agg"
    # An example must not show its reader a warning. Python hides the other kinds by default.
    for category in (UserWarning, RuntimeWarning, FutureWarning):
        warnings.simplefilter("error", category)
    warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")
    sys.modules["__main__"] = module = types.ModuleType("__main__")  # where pickle finds the page's classes
    for source in sources:
        exec(compile(source, str(page), "exec"), vars(module))


if __name__ == "__main__":
    run(Path(sys.argv[1]))
