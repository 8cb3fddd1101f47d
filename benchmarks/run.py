"""Run the benchmark. Each fit gets its own one-thread process, and finished fits are not repeated."""

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import cache
from benchmarks.cases import CASES, load
from benchmarks.worker import METHODS
from gp_harness.datasets import Cohort
from gp_harness.evaluation import evaluate

__all__ = ["main"]

_ROOT = Path(__file__).parent.parent
_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "MKL", "OPENBLAS")}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the chosen fits, and return 1 if any failed."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.run", description=__doc__)
    parser.add_argument("--cases", nargs="+", default=["*"], help=f"names or patterns: {', '.join(CASES)}")
    parser.add_argument("--methods", nargs="+", default=["*"], help=f"likewise: {', '.join(METHODS)}")
    parser.add_argument("--seeds", nargs="+", type=int, help="data seeds, among those that each case has")
    parser.add_argument("--fresh", action="store_true", help="repeat the chosen fits even if they are cached")
    args = parser.parse_args(argv)

    def matching(option: str, patterns: list[str], names: Iterable[str]) -> list[str]:
        for pattern in patterns:
            if not any(fnmatchcase(name, pattern) for name in names):
                parser.error(f"{option} {pattern} matches none of: {', '.join(names)}")
        return list(dict.fromkeys(n for pattern in patterns for n in names if fnmatchcase(n, pattern)))

    jobs = [
        (case, method, seed)
        for case in matching("--cases", args.cases, CASES)
        for seed in CASES[case].seeds
        for method in matching("--methods", args.methods, METHODS)
        if method in CASES[case].methods and (args.seeds is None or seed in args.seeds)
    ]
    if not jobs:
        parser.error("no case is run with these --methods and --seeds; see benchmarks/cases.py")
    failed = False
    for case, method, seed in jobs:
        outcome = "cached"
        if args.fresh or not cache.has(case, method, seed):
            try:
                record = {"case": case, "method": method, "seed": seed} | _measure(load(case, seed), method)
            except (FileNotFoundError, ChildProcessError, ValueError) as error:
                failed, outcome = True, f"FAILED: {error}"
            else:
                cache.write(record)
                outcome = _summary(record)
        print(f"{case:15} {method:16} seed {seed}  {outcome}", flush=True)
    return int(failed)


def _measure(cohort: Cohort, method: str) -> dict[str, Any]:
    held_out = cohort.part(*sorted(set(cohort.split) - {"train"}))
    record = _fit_in_subprocess(method, cohort.part("train"), held_out)
    models = {"model": record.pop("probabilities")}
    if hasattr(held_out, "true_logit"):
        models["truth"] = 1 / (1 + np.exp(-held_out.true_logit))
    for row in evaluate(held_out.y, models, periods=held_out.split, n_bootstrap=0).itertuples():
        if row.model == "model":
            record[f"{row.period}_{row.metric}"] = row.value
        elif row.metric == "auroc":
            record[f"{row.period}_true_auroc"] = row.value
    if record["selected"] is not None and hasattr(cohort, "true_columns"):
        selected, true = set(record["selected"]) - set(cohort.group_columns), set(cohort.true_columns)
        record |= {"n_true": len(true), "true_selected": len(selected & true)}
        record["noise_selected"] = len(selected - true)
    return record


def _fit_in_subprocess(method: str, train: Cohort, held_out: Cohort) -> dict[str, Any]:
    # Plain tables only: unpickling a Cohort would import torch, and charge its memory to the peers.
    job = {name: getattr(train, name) for name in ("X", "y", "subjects", "group_columns")}
    with tempfile.TemporaryDirectory() as folder:
        job_file, result_file = Path(folder, "job"), Path(folder, "result")
        job_file.write_bytes(pickle.dumps(job | {"method": method, "held_out": held_out.X}))
        command = [sys.executable, "-m", "benchmarks.worker", str(job_file), str(result_file)]
        if status := subprocess.run(command, cwd=_ROOT, env=os.environ | _ONE_THREAD).returncode:
            raise ChildProcessError(f"the fit exited with status {status}")
        return pickle.loads(result_file.read_bytes())


def _summary(record: dict[str, Any]) -> str:
    parts = []
    for split in ("test", "future"):
        if f"{split}_auroc" in record:
            truth = f" of {record[f'{split}_true_auroc']:.4f}" if f"{split}_true_auroc" in record else ""
            slope = record[f"{split}_calibration_slope"]
            parts.append(f"{split} AUROC {record[f'{split}_auroc']:.4f}{truth}, slope {slope:.2f}")
    if "n_true" in record:
        parts.append("{true_selected}/{n_true} true, {noise_selected} noise".format(**record))
    return "; ".join(
        [*parts, "{cpu_seconds:.1f} s CPU, {wall_seconds:.1f} s, {peak_mb:.0f} MB".format(**record)]
    )


if __name__ == "__main__":
    sys.exit(main())
