"""What all outcomes share: the table of scores with its bootstrap, bins, and intervals for a share."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..arguments import check_count
from .inputs import CELL, Data

__all__ = ["Z_95", "Measure", "quantile_bins", "ratio", "score_table", "wilson"]

Z_95 = 1.959963984540054
_WEIGHTS_AT_ONCE = 250_000

# From the rows' weights in each draw (draws x rows) to draws x metrics. NaN is a score that is undefined.
Measure: TypeAlias = Callable[[np.ndarray], np.ndarray]


def score_table(
    data: Data,
    metrics: list[str],
    prepare: Callable[[Hashable, np.ndarray], tuple[Measure, list[str]]],
    events: np.ndarray | None,
    min_group_size: int,
    n_bootstrap: int,
    random_state: int | np.random.Generator | None,
) -> pd.DataFrame:
    """Score each model in each cell. `events`, if given, are counted in a column of their own.

    `prepare(model, rows)` returns the measure of those rows, and the reason to give for each metric if it
    is undefined. The measure is called first with weights of one, and then with the draws.
    """
    check_count("min_group_size", min_group_size, 0, allow_bool=True)
    check_count("n_bootstrap", n_bootstrap, 0, allow_bool=True)
    seed = int(np.random.default_rng(random_state).integers(2**63))  # the same rows get the same interval
    records = []
    for cell, rows in data.cells():
        sizes = (len(rows),) if events is None else (len(rows), int(events[rows].sum()))
        for model in data.models:
            if cell[1] != "overall" and len(rows) < min_group_size:
                scores = np.full((len(metrics), 3), np.nan)
                reasons = [f"fewer than {min_group_size} rows"] * len(metrics)
            else:
                measure, reasons = prepare(model, rows)
                scores = _bootstrap(measure, data.subjects[rows], n_bootstrap, seed)
            for metric, score, reason in zip(metrics, scores, reasons, strict=True):
                records.append((model, *cell, *sizes, metric, *score, reason if np.isnan(score[0]) else ""))
    counts = ["n"] if events is None else ["n", "events"]
    columns = ["model", *CELL, *counts, "metric", "value", "lower", "upper", "reason"]
    return pd.DataFrame(records, columns=columns)


def _draws(subjects: np.ndarray, n_draws: int, seed: int) -> Iterator[np.ndarray]:
    """Blocks of draws x rows: how often each row's subject was drawn."""
    unit = np.unique(subjects, return_inverse=True)[1]
    n_units, rng = unit.max() + 1, np.random.default_rng(seed)
    at_once = max(1, _WEIGHTS_AT_ONCE // len(unit))
    for done in range(0, n_draws, at_once):
        picks = rng.integers(n_units, size=(min(at_once, n_draws - done), n_units))
        yield np.array([np.bincount(row, minlength=n_units)[unit] for row in picks], dtype=float)


def _bootstrap(measure: Measure, subjects: np.ndarray, n_draws: int, seed: int) -> np.ndarray:
    """Return metrics x (value, lower, upper)."""
    value = measure(np.ones((1, len(subjects))))
    blocks: Iterable[np.ndarray] = _draws(subjects, n_draws, seed) if np.isfinite(value).any() else ()
    result = np.full((value.shape[1], 3), np.nan)
    for i, column in enumerate(np.concatenate([value[:0], *map(measure, blocks)]).T):
        if np.isfinite(value[0, i]):
            result[i, 0] = value[0, i]
            if not np.isnan(column).all():  # "nearest", since a draw's slope can be infinite
                result[i, 1:] = np.nanquantile(column, [0.025, 0.975], method="nearest")
    return result


def quantile_bins(p: np.ndarray, n_bins: int) -> np.ndarray:
    """Each row's bin, counted from 0 with none empty. Equal values share a bin."""
    edges = np.quantile(p, np.linspace(0, 1, n_bins + 1)[1:-1])
    return np.unique(np.searchsorted(edges, p), return_inverse=True)[1]


def ratio(top: Any, bottom: Any) -> np.ndarray:
    """The quotient, and NaN where `bottom` is not above zero."""
    return top / np.where(bottom > 0, bottom, np.nan)


def wilson(share: pd.Series, n: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Wilson's 95% interval for a share of `n` independent rows."""
    shrink = ratio(Z_95**2, n)
    centre = (share + shrink / 2) / (1 + shrink)
    half = np.sqrt(shrink * share * (1 - share) + shrink**2 / 4) / (1 + shrink)
    return (centre - half).clip(0, share), (centre + half).clip(share, 1)
