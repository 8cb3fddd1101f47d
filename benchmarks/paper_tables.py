"""The tables about the paper's settings, the cohorts and the harder shapes. A cell is a mean over seeds.

A slow method that has no cached run takes its figures from earlier.csv, and they are marked.
"""

from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from benchmarks.cases import COHORTS, SIMULATIONS, STRESS
from benchmarks.markdown import LABELS, Rows
from benchmarks.results import Results

__all__ = ["make_tables"]

CASES = SIMULATIONS | COHORTS | STRESS
EARLIER = Path(__file__).with_name("earlier.csv")
_RIVALS = ["harness", "xgboost", "xgboost-untuned", "lasso", "ebm"]
_VARIANTS = ["harness", "harness-divide", "harness-no-tau", "harness-skim-fa"]


def make_tables(results: Results) -> dict[str, Rows]:
    runs = _runs(results)
    # The variants differ by less than seeds do, so the default stands beside them on their seeds alone.
    varied = runs["method"].isin(_VARIANTS[1:]).groupby([runs["case"], runs["seed"]]).transform("any")
    return {
        "simulations": _scores(runs, "auroc", SIMULATIONS, _RIVALS),
        "cohorts": _scores(runs, "auroc", COHORTS, _RIVALS),
        "stress": _scores(runs, "auroc", STRESS, _RIVALS),
        "ablations": _scores(runs[varied], "auroc", SIMULATIONS | COHORTS, _VARIANTS),
        "prauc": _scores(runs, "prauc", CASES, _RIVALS),
        "log-loss": _scores(runs, "log_loss", CASES, _RIVALS),
        "calibration": _scores(runs, "calibration_slope", CASES, [*_RIVALS, "harness-divide"], digits=2),
        "time": _costs(runs, "cpu_seconds", digits=1),
        "memory": _costs(runs, "peak_mb", digits=0),
        "selection": _selection(runs),
    }


def _runs(results: Results) -> pd.DataFrame:
    """A row for each run on the cases that HARNESS has run. An earlier mean stands for each of its seeds."""
    cases = [case for case in CASES if results.of(case, "harness")]
    runs = [run | {"mark": ""} for c in cases for method in LABELS for run in results.of(c, method).values()]
    for row in pd.read_csv(EARLIER).to_dict("records"):
        if row["case"] in cases and not results.of(row["case"], row["method"]):
            runs += [row | {"seed": seed, "mark": "†"} for seed in range(row["seeds"])]
    return pd.DataFrame(runs) if runs else pd.DataFrame(columns=["case", "method", "seed"])


def _by_method(runs: pd.DataFrame, column: str, methods: list[str], digits: int) -> dict[str, str]:
    """Give the seed count and each method's mean; a method with fewer seeds has its count in brackets."""
    if column not in runs:
        return {}
    runs = runs[runs["method"].isin(methods) & runs[column].notna()]
    found = runs.groupby("method").agg(mean=(column, "mean"), count=(column, "count"), mark=("mark", "first"))
    if "harness" not in found.index:
        return {}
    seeds = found["count"].max()
    cells = {"Seeds": str(seeds)} | dict.fromkeys((LABELS[method] for method in methods), "")
    for method, mean, count, mark in found.itertuples():
        cells[LABELS[method]] = f"{mean:,.{digits}f}{mark}" + (f" ({count})" if count < seeds else "")
    return cells


def _scores(
    runs: pd.DataFrame, metric: str, cases: Iterable[str], methods: list[str], digits: int = 3
) -> Rows:
    rows = []
    for case in cases:
        own = runs[runs["case"] == case]
        for split in ("test", "future"):
            if cells := _by_method(own, f"{split}_{metric}", methods, digits):
                row = {"Case": case, "Split": split, "Seeds": cells["Seeds"], "Truth": ""}
                if (truth := f"{split}_true_{metric}") in own and own[truth].notna().any():
                    row["Truth"] = (
                        f"{own[own['method'].isin(methods)].groupby('seed')[truth].first().mean():.3f}"
                    )
                rows.append(row | cells)
    return rows


def _costs(runs: pd.DataFrame, column: str, digits: int) -> Rows:
    methods = [*_RIVALS, "harness-divide"]
    rows = {case: _by_method(runs[runs["case"] == case], column, methods, digits) for case in CASES}
    return [{"Case": case} | cells for case, cells in rows.items() if cells]


def _selection(runs: pd.DataFrame) -> Rows:
    if "n_true" not in runs:
        return []
    ours = runs[(runs["method"] == "harness") & runs["n_true"].notna()].sort_values("seed")
    return [
        {
            "Case": case,
            "True columns": f"{own['n_true'].iloc[0]:.0f}",
            "True selected, by seed": ", ".join(f"{k:.0f}" for k in own["true_selected"]),
            "Noise selected, by seed": ", ".join(f"{k:.0f}" for k in own["noise_selected"]),
        }
        for case in CASES
        if len(own := ours[ours["case"] == case])
    ]
