"""Test AUROC and fit time of each method on each case."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from benchmarks.cases import CASES
from benchmarks.tables import LABELS

__all__ = ["draw"]

# Okabe and Ito's colours; each method also has its own marker and its own height within a row.
_STYLES = {
    "harness": ("#0072B2", "o", -0.24),
    "xgboost": ("#D55E00", "s", -0.08),
    "xgboost-untuned": ("#E69F00", "x", -0.08),
    "lasso": ("#009E73", "^", 0.08),
    "ebm": ("#CC79A7", "D", 0.24),
}


def draw(runs: pd.DataFrame, path: Path) -> None:
    """Save the figure, with a marker at each method's mean over seeds."""
    cases = pd.Index([case for case in CASES if case in set(runs["case"])])
    figure = Figure(figsize=(10, 1.4 + 0.36 * len(cases)), layout="constrained")
    auroc, seconds = figure.subplots(1, 2, sharey=True, width_ratios=[3, 2])
    for method, (colour, marker, offset) in _STYLES.items():
        means = runs[runs["method"] == method].groupby("case")[["test_auroc", "cpu_seconds"]].mean()
        if len(means):
            rows = cases.get_indexer(means.index) + offset
            auroc.scatter(means["test_auroc"], rows, s=28, c=colour, marker=marker, label=LABELS[method])
            seconds.scatter(means["cpu_seconds"], rows, s=28, c=colour, marker=marker)
    if "test_true_auroc" in runs:
        truth = runs.groupby(["case", "seed"])["test_true_auroc"].first().groupby("case").mean()
        auroc.scatter(truth, cases.get_indexer(truth.index), s=220, c="black", marker="|", label="True logit")
    auroc.set(xlabel="Test AUROC", yticks=range(len(cases)), yticklabels=cases, ylim=(len(cases) - 0.5, -0.5))
    seconds.set(xlabel="CPU seconds to fit, tuning included", xscale="log")
    for axes in (auroc, seconds):
        for row in range(0, len(cases), 2):
            axes.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
        axes.grid(axis="x", color="0.85")
        axes.set_axisbelow(True)
        axes.tick_params(axis="y", length=0)
        axes.spines[["top", "right", "left"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=6, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
