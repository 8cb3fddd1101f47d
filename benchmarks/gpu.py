"""Check that fits on a GPU agree with those on the CPU, and time both. It exits with 1 if they do not."""

import argparse
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

import gp_harness
from benchmarks import truths
from benchmarks.markdown import markdown
from benchmarks.measure import HEADLINE, score
from benchmarks.ours import Estimator

__all__ = ["LIMITS", "main"]

# Rounding can tip a weak term in or out, so two fits agree less closely than two readings of one fit.
LIMITS = {"Score differs by": 0.002, "Predictions differ by": 0.05, "Saved model differs by": 1e-4}


def _timed(task: str, device: str, cohort: truths.Drawn) -> tuple[Estimator, np.ndarray, float, float]:
    train, X = cohort.part("train"), cohort.part("test").X
    model = Estimator("harness", task, cohort.group_columns, {"device": device})
    start = time.perf_counter()
    model.fit(train.X, train.y).predict(X.iloc[:1])  # a prediction waits for the device to finish
    fitted = time.perf_counter()
    return model, model.predict(X), fitted - start, time.perf_counter() - fitted


def _distance(a: np.ndarray, b: np.ndarray) -> float:
    """The root mean square difference, as a share of the spread of the predictions."""
    return float(np.sqrt(np.mean((a - b) ** 2)) / np.std(b))


def _compare(task: str, device: str, rows: int) -> tuple[dict[str, str], dict[str, float]]:
    for where in ("cpu", device):  # the first fit on a device loads its libraries
        _timed(task, where, truths.draw(truths.by_group, 300, 0, task, n_test=10))
    cohort = truths.draw(truths.by_group, rows, 0, task, n_test=rows)
    test = cohort.part("test")
    _, expected, cpu_fit, cpu_predict = _timed(task, "cpu", cohort)
    model, found, fit, predict = _timed(task, device, cohort)
    with tempfile.TemporaryDirectory() as folder:
        model.model.save(path := Path(folder, "model"))
        model.model = gp_harness.load(path).set_params(device="cpu")
    first, second = (score(task, test.y, p, test.split)[f"test_{HEADLINE[task]}"] for p in (expected, found))
    gaps = abs(first - second), _distance(found, expected), _distance(found, model.predict(test.X))
    times = {
        "Outcome": task,
        "Fit: CPU / device": f"{cpu_fit:.2f} s / {fit:.2f} s = {cpu_fit / fit:.1f}x",
        "Predict: CPU / device": f"{cpu_predict:.3f} s / {predict:.3f} s = {cpu_predict / predict:.1f}x",
    }
    return times, dict(zip(LIMITS, gaps, strict=True))


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--device", default="cuda", help='"cpu" tries the command out without a GPU')
    parser.add_argument("--rows", type=int, default=100_000, help="to fit, and as many to predict")
    parser.add_argument("--tasks", nargs="+", choices=list(HEADLINE), default=list(HEADLINE))
    args = parser.parse_args(argv)
    try:
        torch.ones(1, device=args.device).item()
    except (AssertionError, ImportError, RuntimeError) as error:
        print(
            f"No GPU was measured: torch {torch.__version__} cannot use {args.device!r} "
            f"({str(error).splitlines()[0]}). Install a build of torch for your GPU, or pass --device cpu.",
            file=sys.stderr,
        )
        return 2
    name = torch.cuda.get_device_name(args.device) if args.device.startswith("cuda") else args.device
    print(f"{name} against {torch.get_num_threads()} CPU threads, {args.rows:,} rows, in wall time\n")
    rows, failures = [], []
    for task in args.tasks:
        times, gaps = _compare(task, args.device, args.rows)
        rows.append(times | {check: f"{gap:.1e}" for check, gap in gaps.items()})
        beyond = [check for check, limit in LIMITS.items() if not gaps[check] <= limit]
        failures += [f"FAILED, {task}: {check} more than {LIMITS[check]:g}." for check in beyond]
    print(markdown(rows), "\n".join(failures) or "The device agrees with the CPU.", sep="\n\n")
    return int(bool(failures))


if __name__ == "__main__":
    sys.exit(main())
