"""Plots of performance, calibration and event rates."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from ._common import GREY, axes, check, group_axis, group_keys, nested, series_style
from ._text import legend

__all__ = ["calibration", "evaluation", "event_rates"]

_METRICS = {  # each one's name, and the value that is marked
    "auroc": ("AUROC (0.5 is chance, 1 is perfect)", 0.5),
    "prauc": ("Average precision", None),
    "brier": ("Brier score (lower is better)", None),
    "log_loss": ("Log loss (lower is better)", None),
    "calibration_slope": ("Calibration slope (1 is ideal)", 1.0),
}
_BINS = ["model", "period", "level", "group", "n", "predicted", "observed", "lower", "upper"]


def _series(table: pd.DataFrame, by: list[str]) -> list[tuple[str, pd.DataFrame]]:
    """The rows of each combination of the columns `by`, named by those that vary."""
    varying = [column for column in by if table[column].nunique() > 1]
    parts = [rows for _, rows in table.groupby(by, sort=False, observed=True)]
    return [(", ".join(str(rows[column].iloc[0]) for column in varying), rows) for rows in parts]


def _forest(
    table: pd.DataFrame, value: str, ax: Axes | None
) -> tuple[Axes, list[tuple[str, pd.DataFrame, np.ndarray]]]:
    """A dot and an interval for each group, model and period. Also returns each series with its heights."""
    series = _series(table, ["model", "period"])
    ax = axes(ax, 7.5, 1.3 + len(nested(table)) * (0.11 + 0.08 * len(series)))
    places, drawn = group_axis(ax, table), []
    for i, (name, rows) in enumerate(series):
        y = np.array([places[key] for key in group_keys(rows)]) + 0.8 * ((i + 0.5) / len(series) - 0.5)
        style = series_style(i) | {"linestyle": ""}
        ax.plot(rows[value], y, **style, markersize=4)
        drawn.append((name, rows, y))
    ax.grid(axis="x", color="#EEEEEE")
    return ax, drawn


def _intervals(ax: Axes, drawn: list[tuple[str, pd.DataFrame, np.ndarray]]) -> None:
    """Draw the intervals. An unbounded one runs to the edge of the axes."""
    ends = np.concatenate([rows[["lower", "upper"]].to_numpy(float).ravel() for _, rows, _ in drawn])
    ax.update_datalim([(end, 0) for end in ends[np.isfinite(ends)]], updatey=False)
    ax.autoscale_view(scaley=False)
    limits = ax.set_xlim(ax.get_xlim())
    for i, (_, rows, y) in enumerate(drawn):
        lower, upper = (rows[end].clip(*limits) for end in ("lower", "upper"))
        ax.hlines(y, lower, upper, color=series_style(i)["color"], linewidth=1)


def evaluation(table: pd.DataFrame, *, metric: str = "auroc", ax: Axes | None = None) -> Axes:
    """One metric of `evaluation.evaluate` in every group, with models and periods side by side."""
    columns = ["model", "period", "level", "group", "metric", "value", "lower", "upper", "reason"]
    check(table, "evaluation.evaluate", columns)
    if metric not in (known := table["metric"].unique().tolist()):
        raise ValueError(f"metric must be one of {known}, got {metric!r}.")
    table = table[table["metric"] == metric]
    ax, drawn = _forest(table, "value", ax)
    handles = [line for line in ax.lines if line.get_marker() != "None"]
    label, mark = _METRICS.get(metric, (metric, None))
    if mark is not None:
        ax.axvline(mark, color=GREY, linewidth=0.8, linestyle="--")
    _intervals(ax, drawn)
    for place, (level, group) in enumerate(nested(table)):
        rows = table[(table["level"] == level) & (table["group"] == group)]
        if rows["value"].isna().all():
            note = f"not scored: {rows['reason'].iloc[0]}"
            ax.text(0.01, place, note, transform=ax.get_yaxis_transform(), va="center", size="x-small")
    ax.set_xlabel(label)
    if len(drawn) > 1:
        legend(ax, handles, [name for name, _, _ in drawn])
    return ax


def event_rates(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Each group's observed and predicted event rate, from `evaluation.calibration_table` with one bin."""
    check(table, "evaluation.calibration_table", _BINS)
    if table.duplicated(_BINS[:4]).any():
        raise ValueError("table has several bins for a group. Make it with calibration_table(..., n_bins=1).")
    ax, drawn = _forest(table, "observed", ax)
    handles = [line for line in ax.lines if line.get_marker() != "None"]
    for _, rows, y in drawn:
        (mark,) = ax.plot(rows["predicted"], y, "|", color="black", markersize=7, markeredgewidth=1.5)
    _intervals(ax, drawn)
    ax.xaxis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")
    ax.set_xlabel("Share of rows with the event")
    names = [f"observed, {name}" if name else "observed" for name, _, _ in drawn]
    legend(ax, [*handles, mark], [*names, "predicted"], columns=3)
    return ax


def calibration(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Observed against predicted risk, with a line for each model, period and group in the table."""
    check(table, "evaluation.calibration_table", _BINS)
    series = _series(table, ["model", "period", "group"])
    ax, handles = axes(ax, 5, 5), []
    top = min(1.0, 1.05 * max(table["upper"].max(), table["predicted"].max()))
    (ideal,) = ax.plot([0, top], [0, top], color=GREY, linewidth=0.8)
    for i, (_, rows) in enumerate(series):
        style = series_style(i)
        handles += ax.plot(rows["predicted"], rows["observed"], **style, markersize=4, linewidth=1.2)
        ax.vlines(rows["predicted"], rows["lower"], rows["upper"], color=style["color"], linewidth=0.8)
    ax.set(xlabel="Predicted risk", ylabel="Observed risk", xlim=(0, top), ylim=(0, top))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1, decimals=None if top < 0.2 else 0))
    legend(ax, [*handles, ideal], [*(name or "model" for name, _ in series), "perfect agreement"])
    return ax
