"""The benchmark's tables, as Markdown. Every cell is a mean over the seeds that have been run."""

from collections.abc import Iterable

import pandas as pd

from benchmarks.cases import CASES, COHORTS, SIMULATIONS, STRESS

__all__ = ["LABELS", "make_tables"]

LABELS = {
    "harness": "HARNESS",
    "xgboost": "XGBoost, tuned",
    "xgboost-untuned": "XGBoost, defaults",
    "lasso": "Lasso",
    "ebm": "EBM",
    "harness-divide": "HARNESS, D&R",
    "harness-no-tau": "No tau",
    "harness-skim-fa": "No tau, no groups",
}
_RIVALS = ["harness", "xgboost", "xgboost-untuned", "lasso", "ebm"]
_VARIANTS = ["harness", "harness-divide", "harness-no-tau", "harness-skim-fa"]


def make_tables(runs: pd.DataFrame) -> dict[str, str]:
    """Return each table by the name of its block. ``runs`` has a row per cached record."""
    # The variants differ by less than seeds do, so the default stands beside them on their seeds alone.
    varied = runs["method"].isin(_VARIANTS[1:]).groupby([runs["case"], runs["seed"]]).transform("any")
    tables = {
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
    return {name: _markdown(rows) for name, rows in tables.items()}


def _by_method(runs: pd.DataFrame, column: str, methods: list[str], digits: int) -> dict[str, str]:
    """Give the seed count and each method's mean; a method with fewer seeds has its count in brackets."""
    found = runs[runs["method"].isin(methods)].groupby("method")[column].agg(["mean", "count"])
    found = found[found["count"] > 0]
    if found.empty:
        return {}
    seeds = found["count"].max()
    cells = {"Seeds": str(seeds)} | dict.fromkeys((LABELS[method] for method in methods), "")
    for method, mean, count in found.itertuples():
        cells[LABELS[method]] = f"{mean:,.{digits}f}" + (f" ({count})" if count < seeds else "")
    return cells


def _scores(
    runs: pd.DataFrame, metric: str, cases: Iterable[str], methods: list[str], digits: int = 3
) -> list[dict[str, str]]:
    rows = []
    for case in cases:
        own = runs[runs["case"] == case]
        for split in ("test", "future"):
            if f"{split}_{metric}" in own and (
                cells := _by_method(own, f"{split}_{metric}", methods, digits)
            ):
                row = {"Case": case, "Split": split, "Seeds": cells["Seeds"], "Truth": ""}
                if (truth := f"{split}_true_{metric}") in own and own[truth].notna().any():
                    row["Truth"] = (
                        f"{own[own['method'].isin(methods)].groupby('seed')[truth].first().mean():.3f}"
                    )
                rows.append(row | cells)
    return rows


def _costs(runs: pd.DataFrame, column: str, digits: int) -> list[dict[str, str]]:
    methods = [*_RIVALS, "harness-divide"]
    rows = {case: _by_method(runs[runs["case"] == case], column, methods, digits) for case in CASES}
    return [{"Case": case} | cells for case, cells in rows.items() if cells]


def _selection(runs: pd.DataFrame) -> list[dict[str, str]]:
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


def _markdown(rows: list[dict[str, str]]) -> str:
    if not rows:
        return "Not measured."
    columns = [name for name in rows[0] if any(row[name] for row in rows)]
    rule = ["---" if name in ("Case", "Split") else "--:" for name in columns]
    lines = [columns, rule, *([row[name] for name in columns] for row in rows)]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)
