"""Every tutorial runs from top to bottom, in a fresh kernel and an empty folder."""

import os
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parent.parent / "tutorials").glob("*.ipynb"))
NEEDS_DATA = "05"
SECONDS_PER_CELL = 1800  # stops a hung kernel


def test_tutorials_are_found():
    assert sum(path.name.startswith(NEEDS_DATA) for path in NOTEBOOKS) == 1


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_tutorial_runs(path, tmp_path, monkeypatch):
    data = os.environ.get("GP_HARNESS_DATA", "")
    if not path.name.startswith(NEEDS_DATA):
        monkeypatch.delenv("GP_HARNESS_DATA", raising=False)
    elif data and any(Path(data).glob("diabetic_data.csv*")):
        monkeypatch.setenv("GP_HARNESS_DATA", str(Path(data).resolve()))
    else:
        pytest.skip("diabetic_data.csv is not in the GP_HARNESS_DATA folder")
    # Keep the user's own kernels and IPython start-up files out of the run.
    monkeypatch.setenv("JUPYTER_DATA_DIR", str(tmp_path / ".jupyter"))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / ".ipython"))
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, kernel_name="python3", timeout=SECONDS_PER_CELL).execute(cwd=tmp_path)
