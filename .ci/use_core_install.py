"""Check an installation that has no extras: it is complete, it works, and it names each extra it lacks."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import gp_harness
from gp_harness import explain
from gp_harness.datasets import simulate


class DaskCollection:
    """Has the method by which any Dask collection is recognised."""

    def __dask_graph__(self) -> dict:
        return {}


def assert_names_extra(extra: str, action: Callable[[], object]) -> None:
    try:
        action()
    except ImportError as error:
        assert f"gp-harness[{extra}]" in str(error), f"the error does not name the {extra} extra: {error}"
    else:
        raise AssertionError(f"this worked without the {extra} extra")


package = Path(gp_harness.__file__).parent
assert package.is_relative_to(sys.prefix), f"{package} is not the installed copy"
assert (package / "py.typed").is_file(), "py.typed is missing"
assert version("gp-harness") == gp_harness.__version__
for name in ("matplotlib", "dask", "distributed", "onnx", "tests", "benchmarks"):
    assert find_spec(name) is None, f"{name} came with the core install"

data = simulate(4, 300, n_columns=20)
model = gp_harness.HarnessClassifier("group", random_state=0, verbose=False, n_draws=4).fit(data.X, data.y)
model.save("model.safetensors")
np.testing.assert_allclose(
    gp_harness.load("model.safetensors").predict_proba(data.X), model.predict_proba(data.X), atol=1e-6
)
assert not explain.importance(model, data.X).empty

assert_names_extra("plot", lambda: import_module("gp_harness.plots"))
assert_names_extra("plot", lambda: gp_harness.write_report(model, data.X, data.y, "report.html"))
assert_names_extra("onnx", lambda: gp_harness.export_onnx(model, "model.onnx"))
assert_names_extra("dask", lambda: model.predict_proba(DaskCollection()))
assert_names_extra("dask", lambda: model.fit(DaskCollection(), DaskCollection()))
