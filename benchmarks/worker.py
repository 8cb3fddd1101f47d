"""One timed fit, in a process that imports nothing but the method: ``worker JOB RESULT``."""

import pickle
import resource
import sys
import time
from importlib.metadata import version
from pathlib import Path
from typing import Any

__all__ = ["METHODS"]

# Each method, and the distribution whose version is recorded with its results.
METHODS = {
    "harness": "gp-harness",
    "harness-divide": "gp-harness",
    "harness-no-tau": "gp-harness",
    "harness-skim-fa": "gp-harness",
    "xgboost": "xgboost-cpu",
    "xgboost-untuned": "xgboost-cpu",
    "lasso": "scikit-learn",
    "ebm": "interpret-core",
}


def _build(method: str, group_columns: list[str]) -> Any:
    if method in ("xgboost", "xgboost-untuned"):
        from benchmarks.boosting import XGBoost

        return XGBoost(tune=method == "xgboost")
    if method == "lasso":
        from benchmarks.lasso import Lasso

        return Lasso(group_columns)
    if method == "ebm":
        from benchmarks.ebm import EBM

        return EBM()
    from gp_harness import HarnessClassifier

    variants: dict[str, dict[str, Any]] = {
        "harness": {},
        "harness-divide": {"prediction": "divide"},
        "harness-no-tau": {"prediction": "divide", "order_specific": False},
        "harness-skim-fa": {"prediction": "divide", "order_specific": False, "group_columns": None},
    }
    defaults: dict[str, Any] = {"group_columns": group_columns, "random_state": 0, "verbose": False}
    return HarnessClassifier(**(defaults | variants[method]))


def _peak_megabytes() -> float:
    # On Linux ru_maxrss survives exec, so it would report the parent's memory.
    status = Path("/proc/self/status")
    for line in status.read_text().splitlines() if status.exists() else []:
        if line.startswith("VmHWM:"):
            return int(line.split()[1]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def _fit(job: dict[str, Any]) -> dict[str, Any]:
    method, X, held_out = job["method"], job["X"], job["held_out"]
    if method == "harness-skim-fa":
        X, held_out = X.drop(columns=job["group_columns"]), held_out.drop(columns=job["group_columns"])
    model = _build(method, job["group_columns"])
    wall, cpu = time.perf_counter(), time.process_time()
    model.fit(X, job["y"], subjects=job["subjects"])
    fitted, cpu = time.perf_counter(), time.process_time() - cpu
    probabilities = model.predict_proba(held_out)[:, 1]
    selected = getattr(model, "selected_features_", None)
    return {
        "wall_seconds": fitted - wall,
        "cpu_seconds": cpu,
        "predict_seconds": time.perf_counter() - fitted,
        "peak_mb": _peak_megabytes(),
        "version": version(METHODS[method]),
        "tuned": getattr(model, "tuned_", None),
        "selected": None if selected is None else [str(name) for name in selected],
        "probabilities": probabilities,
    }


if __name__ == "__main__":
    Path(sys.argv[2]).write_bytes(pickle.dumps(_fit(pickle.loads(Path(sys.argv[1]).read_bytes()))))
