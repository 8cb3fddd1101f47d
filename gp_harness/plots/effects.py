"""Plots of main effects and pairs."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ..explain.view import OVERALL, check_count
from .axis import Stretch, cell_edges, choose_stretch, round_locally
from .common import (
    BLUE,
    GREY,
    RED,
    axes,
    check,
    distinct_groups,
    heat_map,
    only,
    series_style,
    signed,
    slanted_ticks,
)
from .text import axis_label, legend, short, ticks

__all__ = ["main_effect", "pair_effect"]

_EFFECT = "Effect on log odds"
_NAMED_GROUPS, _BANDED_GROUPS = 5, 3
_DENSITY_HEIGHT = 0.14  # of the axes
_LEAST_ROWS = 30  # that show where a column's values lie
_FAINT = "#C8C8C8"

Series = tuple[str, pd.DataFrame, dict[str, Any], bool]  # a name, its rows, its style, and whether banded


def _departure(rows: pd.DataFrame, overall: pd.DataFrame) -> float:
    """The mean square gap between a group's effect and the overall one, over the group's rows."""
    both = rows.merge(overall[["value", "effect"]], on="value")
    return float(both["share"] @ (both["effect_x"] - both["effect_y"]) ** 2)


def _series(table: pd.DataFrame) -> list[Series]:
    """The overall effect, then the groups. A few get a style of their own, and the rest no name."""
    parts = list(distinct_groups(table).groupby(["level", "group"], sort=False))
    overall = [rows for key, rows in parts if key == (OVERALL, OVERALL)]
    groups = [rows for key, rows in parts if key != (OVERALL, OVERALL)]
    claims = [_departure(rows, overall[0]) if overall else rows["n"].iloc[0] for rows in groups]
    named = sorted(sorted(range(len(groups)), key=lambda i: -claims[i])[:_NAMED_GROUPS])
    style = {"color": "black" if groups else BLUE, "marker": "o", "linestyle": "-", "linewidth": 2}
    series: list[Series] = [(OVERALL, rows, style, True) for rows in overall]
    for rank, i in enumerate(named):
        style = series_style(rank) | {"linestyle": series_style(rank + 1)["linestyle"], "linewidth": 1.5}
        series.append((groups[i]["group"].iloc[0], groups[i], style, len(groups) <= _BANDED_GROUPS))
    style = {"color": _FAINT, "marker": ".", "linestyle": "-", "linewidth": 0.8, "zorder": 1.5}
    return series + [("", rows, style, False) for i, rows in enumerate(groups) if i not in named]


def _value_label(value: Any) -> str:
    if pd.isna(value):
        return "(missing)"
    if isinstance(value, pd.Timestamp):
        return str(value.date())
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _numbers(values: pd.Series) -> np.ndarray:
    return dates.date2num(values.to_numpy()) if values.dtype.kind == "M" else values.to_numpy(float)


def _number_ticks(ax: Axes, values: pd.Series, missing_at: float | None, stretch: Stretch) -> None:
    """Ticks within the range of the values, and one for the missing value beyond it."""
    x = _numbers(values)
    if stretch.name:
        places = stretch.ticks(x.min(), x.max())
        if values.dtype.kind == "M":
            labels = [day.strftime("%d %b\n%Y") for day in dates.num2date(places)]
        else:
            places = np.unique(places.round()) if (x == x.round()).all() else places
            labels = [f"{place + 0:,.10g}" for place in places]
    elif values.dtype.kind == "M" and len(x) > 1:
        locator = dates.AutoDateLocator(minticks=2, maxticks=6)
        places = np.asarray(locator.tick_values(*dates.num2date([x.min(), x.max()])))
        labels = dates.ConciseDateFormatter(locator).format_ticks(list(places))
        if x.max() - x.min() > 3:  # the concise form may leave the year to a corner, which fixed ticks lack
            form = "%Y" if all(len(label) == 4 for label in labels) else "%d %b\n%Y"
            labels = [day.strftime(form) for day in dates.num2date(places)]
    elif len(x) > 1:
        whole = bool((x == x.round()).all())
        places = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10], integer=whole).tick_values(x.min(), x.max()))
        labels = [f"{round(place, 12) + 0:,.10g}" for place in places]
    else:
        places, labels = x, [_value_label(value) for value in values]
    slack = 0.02 * np.ptp(x)
    shown = {
        p: text for p, text in zip(places, labels, strict=True) if x.min() - slack <= p <= x.max() + slack
    }
    if missing_at is not None:
        shown[missing_at] = "missing"
    ax.set_xticks(list(shown), list(shown.values()))


def _curves(ax: Axes, series: list[Series]) -> None:
    reference = series[0][1].dropna(subset="value")
    x = _numbers(reference["value"])
    share = reference["share"].to_numpy()
    weight = share if reference["n"].iloc[0] >= _LEAST_ROWS else np.ones(len(x))
    stretch = choose_stretch(x, weight, allow_log=reference["value"].dtype.kind != "M")
    if stretch.name:
        ax.set_xscale("function", functions=(stretch.forward, stretch.inverse))
    t = stretch.forward(x)  # The layout is in these places, which `inverse` turns back into values.
    span = np.ptp(t) or 1.0
    (starts, ends), beyond = cell_edges(t), t.max() + 0.2 * span
    missing_at = float(stretch.inverse(beyond))
    named = sum(bool(name) for name, *_ in series)
    for i, (name, rows, style, banded) in enumerate(series):
        known, missing = rows.dropna(subset="value"), rows[rows["value"].isna()]
        at = _numbers(known["value"])
        ax.plot(at, known["effect"], **style | {"marker": "o" if len(at) == 1 else ""})
        place = np.full(len(missing), beyond + (0.02 * span * (i - (named - 1) / 2) if name else 0))
        place = stretch.inverse(place)
        ax.plot(place, missing["effect"], **style | {"linestyle": ""}, markersize=5)
        if banded and rows["lower"].notna().any():
            ax.fill_between(at, known["lower"], known["upper"], color=style["color"], alpha=0.15, linewidth=0)
            ax.vlines(place, missing["lower"], missing["upper"], color=style["color"], linewidth=1)
    low, high = ax.get_ylim()
    low, high = min(low, 0), max(high, 0)
    strip: dict[str, Any] = {
        "transform": ax.get_xaxis_transform(),
        "color": _FAINT,
        "linewidth": 0,
        "zorder": 1,
    }
    widths = ends - starts
    left, right = (stretch.inverse(starts + part * widths) for part in (0.05, 0.95))
    density = share / widths
    ax.bar(left, _DENSITY_HEIGHT * density / (density.max() or 1), right - left, align="edge", **strip)
    missing = series[0][1][series[0][1]["value"].isna()]
    for absent in missing["share"]:
        ax.text(missing_at, 0.02, f"{absent:.0%}", transform=strip["transform"], ha="center", size="small")
    ax.set_ylim(low - 1.3 * _DENSITY_HEIGHT * (high - low), high)
    ax.set_xlim(*stretch.inverse(np.array([starts[0], beyond + 0.1 * span if len(missing) else ends[-1]])))
    ax.axhline(0, color=GREY, linewidth=0.6, zorder=1)
    _number_ticks(ax, reference["value"], missing_at if len(missing) else None, stretch)
    ax.set_ylabel(_EFFECT)
    term = series[0][1]["term"].iloc[0]
    axis_label(ax.xaxis, f"{short(term, 60)} ({stretch.name})" if stretch.name else term)


def _bars(ax: Axes, series: list[Series], top: int) -> None:
    reference = series[0][1].reset_index(drop=True)
    kept = reference.nlargest(top, "share").sort_index()
    named = sum(bool(name) for name, *_ in series[1:])
    for i, (name, rows, style, banded) in enumerate(series):
        rows = kept[["value"]].merge(rows, on="value", how="left")
        y = np.arange(len(rows), dtype=float)
        if i == 0 and (len(series) == 1 or name == OVERALL):
            colours = "#DDDDDD" if named else list(np.where(rows["effect"] > 0, RED, BLUE))
            ax.barh(y, rows["effect"], 0.8, color=colours, zorder=1)
            ink = "black"
        else:
            y += 0.7 * (i - named / 2 - 0.5 * (series[0][0] == OVERALL)) / (named + 1) if name else 0
            ax.plot(rows["effect"], y, **style | {"linestyle": ""}, markersize=4)
            ink = style["color"]
        if banded and rows["lower"].notna().any() and not (named and ink == "black"):
            ax.hlines(y, rows["lower"], rows["upper"], color=ink, linewidth=1)
    shares = [f"{share:.0%}" if share >= 0.01 or share == 0 else "<1%" for share in kept["share"]]
    labels = [f"{_value_label(value)} ({share})" for value, share in zip(kept["value"], shares, strict=True)]
    ticks(ax.yaxis, range(len(kept)), labels, 32, fontsize="small")
    ax.axvline(0, color=GREY, linewidth=0.6)
    margin = 0.5 + max(0, 4 - len(kept)) / 4  # so that two bars do not fill the axes
    ax.set(xlabel=_EFFECT, ylim=(len(kept) - 1 + margin, -margin))
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axis_label(ax.yaxis, reference["term"].iloc[0])
    if len(kept) < len(reference):
        ax.set_xlabel(f"{_EFFECT}\n(commonest {len(kept)} of {len(reference):,} values)")


def main_effect(table: pd.DataFrame, *, top: int = 15, ax: Axes | None = None) -> Axes:
    """`explain.main_effect` as curves over the data's density, or as bars for the `top` commonest levels.

    The five groups furthest from the overall effect are named (the largest, if the table has none), and the
    rest are grey. Up to three groups are drawn with their bands. An only child is drawn as its parent.
    """
    columns = ["level", "group", "n", "term", "kind", "value", "effect", "lower", "upper", "share"]
    check(table, "explain.main_effect", columns)
    check_count("top", top)
    only(table, "term")
    series = _series(table)
    smooth = only(table, "kind") in ("numeric", "date") and series[0][1]["value"].notna().any()
    if smooth:
        _curves(ax := axes(ax, 6, 4.2), series)
    else:
        _bars(ax := axes(ax, 6, 1.8 + 0.3 * min(top, len(series[0][1]))), series, top)
    if len(series) > 1 or series[0][0] != OVERALL:
        entries: list[tuple[str, Artist]] = []
        for name, _, style, _ in series[: 1 + sum(bool(name) for name, *_ in series)]:
            is_bar = not smooth and not entries and (len(series) == 1 or name == OVERALL)
            line = Line2D([], [], **style | ({"marker": ""} if smooth else {"linestyle": ""}))
            entries.append((name or "other groups", Patch(color="#DDDDDD") if is_bar else line))
        legend(ax, [handle for _, handle in entries], [name for name, _ in entries])
    return ax


def _cell_ticks(ax: Axes, axis: Axis, values: pd.Index) -> None:
    """Name every level of a category, and a few of the values of a number or date."""
    places = np.arange(len(values))
    if values.dtype.kind in "fM" and (known := int(values.notna().sum())) > 8:
        places = np.concatenate([np.linspace(0, known - 1, 6).round().astype(int), places[known:]])
    numbers = values.to_numpy()
    if values.dtype.kind == "f" and len(values) > 3 and np.nanmax(numbers) > np.nanmin(numbers):
        values = pd.Index(round_locally(numbers))
    labels = [_value_label(value) for value in values[places]]
    if axis is ax.xaxis and sum(map(len, labels)) > 24:
        slanted_ticks(ax, places, labels, 20)
    else:
        ticks(axis, places, labels, 20, fontsize="small")


def pair_effect(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """One group's `explain.pair_effect` as a heat map. Each cell's dot grows with its share of the rows."""
    columns = ["group", "first", "second", "first_value", "second_value", "effect", "share"]
    check(table, "explain.pair_effect", columns)
    _, first, second = (only(table, column) for column in columns[:3])
    (x, xs), (y, ys) = (pd.factorize(table[column], use_na_sentinel=False) for column in columns[3:5])
    values = np.full((len(ys), len(xs)), np.nan)
    values[y, x] = table["effect"]
    ax = axes(ax, 6, 4.8)
    heat_map(ax, values, "Added effect on log odds", signed(values))
    sizes = 30 * np.sqrt(table["share"] / (table["share"].max() or 1)) * min(1, 12 / max(values.shape))
    ax.scatter(x, y, sizes, color="black", edgecolors="white", linewidths=0.3 * (sizes > 0))
    if ys.dtype.kind in "fM":
        ax.invert_yaxis()
    for axis, labels, name in ((ax.xaxis, xs, first), (ax.yaxis, ys, second)):
        _cell_ticks(ax, axis, labels)
        axis_label(axis, name)
    return ax
