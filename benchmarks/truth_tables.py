"""The tables about simulated truths."""

import pandas as pd

from benchmarks.cases import FEW_ROWS, GROUPED, MANY_ROWS, SLOPES, TRUTHS
from benchmarks.markdown import LABELS, Rows, cell
from benchmarks.measure import HEADLINE
from benchmarks.results import Results

__all__ = ["make_tables"]


def make_tables(results: Results) -> dict[str, Rows]:
    return {
        "truths": _gaps(results),
        "wide": _wide(results),
        "grouped": _grouped(results),
        "slopes": _slopes(results),
    }


def _mean(values: pd.Series, seeds: int, spec: str = ".3f") -> str:
    """The mean, with the number of seeds in brackets if it is not the row's."""
    count = values.count()
    return cell(values.mean(), spec, "" if count == seeds else f" ({count})")


def _gaps(results: Results) -> Rows:
    def gap(case: str, method: str) -> pd.Series:
        return results.values(case, method, "test_true_auroc") - results.values(case, method, "test_auroc")

    rows = []
    for case in (name for name in TRUTHS if name != "wide"):
        for method, name in (("harness", case), ("harness-order3", f"{case}, `order=3`")):
            if seeds := len(results.of(case, method)):
                row = {"Truth": name, "Seeds": str(seeds)}
                row["Its AUROC"] = cell(results.values(case, method, "test_true_auroc").mean())
                row["HARNESS"] = _mean(gap(case, method), seeds)
                row[LABELS["xgboost"]] = _mean(gap(case, "xgboost"), seeds)
                if method != "harness":
                    row["Time over order 2's"] = cell(results.time_ratio(case, method, "harness"), ".1f", "x")
                rows.append(row)
    return rows


def _wide(results: Results) -> Rows:
    fields = {"Truth": ("harness", "test_true_auroc"), "HARNESS": ("harness", "test_auroc")}
    fields["Lasso"] = ("lasso", "test_auroc")
    scores = pd.DataFrame({name: results.values("wide", *field) for name, field in fields.items()}).dropna()
    lead = scores["HARNESS"] - scores["Lasso"]
    row = {"Seeds": str(len(scores))} | {name: cell(mean) for name, mean in scores.mean().items()}
    return [row | {"Lead": cell(lead.mean(), "+.3f"), "Its SE": cell(lead.sem())}] if len(scores) else []


def _grouped(results: Results) -> Rows:
    rows = []
    for name, case in GROUPED.items():
        if seeds := len(results.of(name, "harness")):
            metric = HEADLINE[case.task]
            row = {"Outcome": case.task, "Seeds": str(seeds)}
            row["Truth"] = cell(results.values(name, "harness", f"test_true_{metric}").mean())
            for method in ("harness", "xgboost", "splines"):
                row[LABELS[method]] = _mean(results.values(name, method, f"test_{metric}"), seeds)
            row["90% intervals cover"] = cell(results.values(name, "harness", "test_coverage").mean(), ".1%")
            ratio = results.time_ratio(name, "harness", "harness-classifier")
            few, many = (
                results.values(f"{case.task}-{n}", "harness", "cpu_seconds").mean()
                for n in (FEW_ROWS, MANY_ROWS)
            )
            row["Time over the classifier's"] = cell(ratio, ".2f", "x")
            rows.append(
                row | {f"Time for {MANY_ROWS // FEW_ROWS} times the rows": cell(many / few, ".1f", "x")}
            )
    return rows


def _slopes(results: Results) -> Rows:
    slopes = {case: results.values(case, "harness", "test_calibration_slope") for case in SLOPES}
    return [
        {"Setting": case.removeprefix("slope"), "Seeds": str(len(found))}
        | {"Mean slope": cell(found.mean(), ".2f"), "Its SE": cell(found.sem(), ".2f")}
        | {"Range": f"{found.min():.2f} to {found.max():.2f}"}
        for case, found in slopes.items()
        if len(found)
    ]
