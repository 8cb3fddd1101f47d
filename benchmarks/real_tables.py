"""The tables about real data: the suite, the GPyTorch models, and how far a fit depends on chance."""

import numpy as np
import pandas as pd

from benchmarks.cases import BINARY, CASES, COHORTS, OUTCOMES, STABILITY
from benchmarks.markdown import LABELS, Rows, cell
from benchmarks.measure import HEADLINE
from benchmarks.results import Results
from benchmarks.suite import read_reference

__all__ = ["PEERS", "binary_scores", "make_tables", "speed_ups"]

PEERS = ["xgboost", "catboost", "splines", "gpboost"]
RELEASE = "release_0.1"
LARGE_ROWS = 4_000
_REFERENCE_METRIC = {"survival": "harrell_c", "regression": "r2", "count": "poisson_d2"}


def make_tables(results: Results) -> dict[str, Rows]:
    losses = binary_scores(results, "log_loss")
    return {
        "wins": _wins(losses),
        "suite-log-loss": _binary(losses, "log_loss"),
        "suite-auroc": _binary(binary_scores(results, "auroc"), "auroc"),
        "outcomes": _outcomes(results),
        "fit-summary": _fit_summary(results),
        "fit-times": _fit_times(results),
        "gpytorch": _own_models(results),
        "stability": _stability(results),
    }


def binary_scores(results: Results, metric: str) -> pd.DataFrame:
    """A row for each table that HARNESS has finished, and a column for each method."""
    scores = {method: {case: results.pooled(case, method, metric) for case in BINARY} for method in PEERS}
    ours = {case: results.pooled(case, "harness", metric) for case in BINARY}
    return pd.DataFrame({"harness": ours} | scores).dropna(subset="harness").sort_index()


def _reference(cases: pd.Index | list[str], method: str, metric: str) -> pd.Series:
    known = read_reference()
    return pd.Series({case: known.get(case, {}).get(method, {}).get(metric) for case in cases}, dtype=float)


def _wins(losses: pd.DataFrame) -> Rows:
    recorded = pd.DataFrame({peer: _reference(losses.index, peer, "log_loss") for peer in PEERS[:3]})
    rivals = {LABELS[peer]: losses[peer] for peer in PEERS} | {
        "The best of XGBoost, CatBoost and splines": losses[PEERS[:3]].min(axis=1, skipna=False),
        "The best of those three in `scores.json`": recorded.min(axis=1, skipna=False),
        "Release 0.1": _reference(losses.index, RELEASE, "log_loss"),
    }
    changes = {name: (losses["harness"] / theirs - 1).dropna() for name, theirs in rivals.items()}
    return [
        {
            "HARNESS's log loss against": name,
            "Wins": str((change < 0).sum()),
            "Losses": str((change > 0).sum()),
            "Median change": cell(change.median(), "+.1%"),
            "Worst": f"{change.idxmax()}, {change.max():+.1%}",
        }
        for name, change in changes.items()
        if len(change)
    ]


def _binary(scores: pd.DataFrame, metric: str) -> Rows:
    rows, release = [], _reference(scores.index, RELEASE, metric)
    for case, found in scores.iterrows():
        row = {"Table": case} | {LABELS[method]: cell(value, ".4f") for method, value in found.items()}
        best = LABELS[found.idxmax() if metric == "auroc" else found.idxmin()]
        ours, before = found["harness"], release[case]
        change = cell(ours - before, "+.4f") if metric == "auroc" else cell(ours / before - 1, "+.1%")
        rows.append(row | {best: f"**{row[best]}**", "Change from 0.1": change})
    return rows


def _outcomes(results: Results) -> Rows:
    rows = []
    for task, recorded_metric in _REFERENCE_METRIC.items():
        cases, leads = [name for name, case in OUTCOMES.items() if case.task == task], []
        peers = ["xgboost", "splines"]
        recorded = pd.DataFrame({peer: _reference(cases, peer, recorded_metric) for peer in peers}).max(
            axis=1
        )
        for case in (name for name in cases if results.complete(name, "harness")):
            scores = {m: results.averaged(case, m, f"test_{HEADLINE[task]}") for m in ["harness", *peers]}
            ours, *theirs = scores.values()
            leads.append(
                {"Lead": ours - np.max(theirs), "Lead on the peers in `scores.json`": ours - recorded[case]}
            )
            rows.append(
                {"Table": case, "Outcome": task}
                | {LABELS[method]: cell(value) for method, value in scores.items()}
                | {name: cell(lead, "+.3f") for name, lead in leads[-1].items()}
                | {"90% intervals cover": cell(results.averaged(case, "harness", "test_coverage"), ".1%")}
            )
        if leads:
            medians = {name: cell(lead, "+.3f") for name, lead in pd.DataFrame(leads).median().items()}
            rows.append({"Table": "**Median**", "Outcome": task} | medians)
    return rows


def speed_ups(results: Results) -> pd.Series:
    """How many times as fast as tuned XGBoost each real table is fitted."""
    cases = sorted(BINARY | COHORTS) + list(OUTCOMES)
    return pd.Series({case: results.time_ratio(case, "xgboost", "harness") for case in cases}).dropna()


def _size(results: Results, case: str) -> int:
    return int(results.values(case, "harness", "rows").max())


def _fit_summary(results: Results) -> Rows:
    every, rows = speed_ups(results), []
    for name, ratios in (("Binary", every.drop(list(OUTCOMES), errors="ignore")), ("All", every)):
        if len(ratios):
            large = ratios[[case for case in ratios.index if _size(results, case) >= LARGE_ROWS]]
            rows.append(
                {
                    "Tables": f"{name} ({len(ratios)})",
                    "Median": cell(ratios.median(), ".1f", "x"),
                    f"Worst of {LARGE_ROWS:,} rows or more": (
                        f"{large.idxmin()}, {large.min():.1f}x" if len(large) else ""
                    ),
                    "diabetes130": cell(ratios.get("diabetes130", np.nan), ".1f", "x"),
                }
            )
    return rows


def _fit_times(results: Results) -> Rows:
    return [
        {
            "Table": case,
            "Rows": f"{_size(results, case):,}",
            "HARNESS, CPU seconds": cell(results.values(case, "harness", "cpu_seconds").mean(), ".1f"),
        }
        | {LABELS[peer]: cell(results.time_ratio(case, peer, "harness"), ".1f", "x") for peer in PEERS}
        | {"The classifier": cell(results.time_ratio(case, "harness-classifier", "harness"), ".2f", "x")}
        for case in speed_ups(results).index
    ]


def _own_models(results: Results) -> Rows:
    return [
        {
            "Table": name,
            "Model": "LaplaceGP, AUROC" if case.task == "binary" else "ExactGP, R²",
            "Its score": cell(
                results.averaged(name, "harness-gpytorch", f"test_{HEADLINE[case.task]}"), ".4f"
            ),
            "The estimator's": cell(results.averaged(name, "harness", f"test_{HEADLINE[case.task]}"), ".4f"),
            "Its time over the estimator's": cell(
                results.time_ratio(name, "harness-gpytorch", "harness"), ".2f", "x"
            ),
        }
        for name, case in CASES.items()
        if results.complete(name, "harness-gpytorch")
    ]


def _stability(results: Results) -> Rows:
    rows = []
    for case in STABILITY:
        if runs := results.complete(case, "harness"):
            spread = np.ptp([run["predictions"] for run in runs], axis=0)
            table, varied = case.rsplit("-", 1)
            what = {"seeds": "Values of `random_state`", "orders": "Orders of the rows"}[varied]
            figures = {"99th percentile": np.quantile(spread, 0.99), "Largest": spread.max()}
            rows.append({"Table": table, "Over four": what} | {k: cell(v, ".4f") for k, v in figures.items()})
    return rows
