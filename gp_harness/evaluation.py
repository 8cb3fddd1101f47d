"""Discrimination and calibration of any model's probabilities, overall and by group."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

__all__ = ["calibration_table", "evaluate"]

_METRICS = ["auroc", "prauc", "brier", "log_loss", "calibration_slope"]
_CELL = ["period", "level", "group"]
_EPSILON = np.finfo(float).eps
_WEIGHTS_AT_ONCE = 250_000
_NEWTON_STEPS, _NEWTON_TOLERANCE = 500, 1e-4
_Z_95 = 1.959963984540054

_Columns: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | pd.DataFrame


def evaluate(
    y: ArrayLike,
    probabilities: _Columns,
    groups: _Columns | None = None,
    *,
    subjects: ArrayLike | None = None,
    periods: ArrayLike | None = None,
    min_group_size: int = 30,
    n_bootstrap: int = 200,
    pos_label: Hashable | None = None,
    random_state: int | np.random.Generator | None = 0,
) -> pd.DataFrame:
    """Score probabilities overall and in every group, with 95% percentile bootstrap intervals.

    Args:
        y: Two kinds of label. The event is ``pos_label``, or else the later in sort order.
        probabilities: The event's probability: one vector, or a mapping or DataFrame of them by model.
        groups: A vector, or a column for each level of the hierarchy, outermost first.
        subjects: Each row's patient. If given, the bootstrap draws patients instead of rows.
        periods: Labels to score apart, such as "retrospective" and "prospective".
        min_group_size: Groups with fewer rows in a period are not scored.
        n_bootstrap: The number of draws, which all models share; 0 for no intervals.

    Returns:
        Columns ``model, period, level, group, n, events, metric, value, lower, upper, reason``. The
        metrics are "auroc", "prauc" (average precision), "brier", "log_loss" and "calibration_slope"
        (below 1 is over-confident). A group is named by its path, "parent > child"; the whole table has
        level and group "overall". Where ``value`` is NaN, ``reason`` says why.
    """
    _check_count("min_group_size", min_group_size, 0)
    _check_count("n_bootstrap", n_bootstrap, 0)
    data = _read(y, probabilities, groups, subjects, periods, pos_label)
    seed = int(np.random.default_rng(random_state).integers(2**63))  # the same rows get the same interval
    records = []
    for cell, rows in data.cells():
        n, events = len(rows), int(data.y[rows].sum())
        skip = "only one class" if events in (0, n) else ""
        if cell[1] != "overall" and n < min_group_size:
            skip = f"fewer than {min_group_size} rows"
        for model, p in data.models.items():
            scores = np.full((len(_METRICS), 3), np.nan)
            if not skip:
                scores = _bootstrap(data.y[rows], p[rows], data.subjects[rows], n_bootstrap, seed)
            for metric, score in zip(_METRICS, scores, strict=True):
                reason = skip or ("the classes' probabilities do not overlap" if np.isnan(score[0]) else "")
                if reason and not skip and np.ptp(p[rows]) == 0:
                    reason = "constant probabilities"
                records.append((model, *cell, n, events, metric, *score, reason))
    columns = ["model", *_CELL, "n", "events", "metric", "value", "lower", "upper", "reason"]
    return pd.DataFrame(records, columns=columns)


def calibration_table(
    y: ArrayLike,
    probabilities: _Columns,
    groups: _Columns | None = None,
    *,
    periods: ArrayLike | None = None,
    n_bins: int = 10,
    pos_label: Hashable | None = None,
) -> pd.DataFrame:
    """Compare predicted with observed risk in up to ``n_bins`` quantile bins; ties share a bin.

    The other arguments are those of :func:`evaluate`. The columns are ``model, period, level, group, bin,
    n, events, predicted, observed, lower, upper``. The last two are the observed risk's 95% Wilson
    interval, which takes rows to be independent.
    """
    _check_count("n_bins", n_bins, 1)
    data = _read(y, probabilities, groups, None, periods, pos_label)
    records = []
    for cell, rows in data.cells():
        for model, values in data.models.items():
            p = values[rows]
            edges = np.quantile(p, np.linspace(0, 1, n_bins + 1)[1:-1])
            bins = np.unique(np.searchsorted(edges, p), return_inverse=True)[1]
            sums = zip(np.bincount(bins), np.bincount(bins, data.y[rows]), np.bincount(bins, p), strict=True)
            records += [(model, *cell, i, n, int(k), s / n, k / n) for i, (n, k, s) in enumerate(sums, 1)]
    table = pd.DataFrame(records, columns=["model", *_CELL, "bin", "n", "events", "predicted", "observed"])
    shrink, observed = _Z_95**2 / table["n"], table["observed"]
    centre = (observed + shrink / 2) / (1 + shrink)
    half = np.sqrt(shrink * observed * (1 - observed) + shrink**2 / 4) / (1 + shrink)
    return table.assign(lower=(centre - half).clip(0, observed), upper=(centre + half).clip(observed, 1))


@dataclass(frozen=True)
class _Data:
    """Checked inputs, aligned by position."""

    y: np.ndarray
    models: dict[Hashable, np.ndarray]
    levels: dict[Hashable, pd.Series]
    subjects: np.ndarray
    periods: pd.Series

    def cells(self) -> Iterator[tuple[tuple[Hashable, Hashable, str], np.ndarray]]:
        """Yield (period, level, group) and its row numbers, the outermost level first."""
        table = pd.concat([self.periods, *self.levels.values()], axis=1, ignore_index=True)
        for depth, level in enumerate(["overall", *self.levels]):
            for (period, *path), rows in table.groupby(list(range(depth + 1)), dropna=False, observed=True):
                name = " > ".join("(missing)" if pd.isna(node) else str(node) for node in path)
                yield (period, level, name if path else "overall"), rows.index.to_numpy()


def _read(y: Any, probabilities: Any, groups: Any, subjects: Any, periods: Any, pos_label: Any) -> _Data:
    if np.ndim(y) != 1 or len(y) == 0:
        raise ValueError(f"y must be a non-empty vector of labels, got shape {np.shape(y)}.")
    indexes: dict[str, pd.Index] = {}

    def vector(name: str, values: Any, complete: bool = True, hint: str = "") -> pd.Series:
        if np.shape(values) != (len(y),):
            raise ValueError(f"{name} must have the shape of y, {(len(y),)}, got {np.shape(values)}.{hint}")
        if isinstance(values, pd.Series):
            indexes[name] = values.index
            first = next(iter(indexes))
            if not values.index.equals(indexes[first]):
                raise ValueError(
                    f"{name} and {first} have different indexes. Align them with .loc, "
                    "or pass .to_numpy() to match rows by position."
                )
        series = pd.Series(values).reset_index(drop=True)
        if complete and series.isna().any():
            raise ValueError(f"{name} has {series.isna().sum()} missing values; drop or fill those rows.")
        return series

    events = _events(vector("y", y), pos_label)
    models, levels = {}, {}
    for model, values in _named(probabilities, "model").items():
        name = "probabilities" if values is probabilities else f"probabilities[{model!r}]"
        hint = " Pass predict_proba(X)[:, 1]." if np.ndim(values) == 2 else ""
        p = pd.to_numeric(vector(name, values, hint=hint), errors="coerce").to_numpy(float, na_value=np.nan)
        if not ((p >= 0) & (p <= 1)).all():
            raise ValueError(f"{name} must be numbers from 0 to 1; pass probabilities, not logits or labels.")
        models[model] = p
    if not models:
        raise ValueError("probabilities is empty; pass at least one model's vector.")
    if groups is not None:
        if isinstance(groups, np.ndarray) and groups.ndim == 2:
            groups = {f"level {i}": column for i, column in enumerate(groups.T, 1)}
        named = _named(groups, getattr(groups, "name", None) or "group")
        levels = {level: vector("groups", values, complete=False) for level, values in named.items()}
    patients = np.arange(len(y)) if subjects is None else pd.factorize(vector("subjects", subjects))[0]
    period = pd.Series("all", index=range(len(y))) if periods is None else vector("periods", periods)
    return _Data(events, models, levels, patients, period)


def _named(columns: Any, default: Hashable) -> dict[Hashable, Any]:
    return dict(columns.items()) if isinstance(columns, Mapping | pd.DataFrame) else {default: columns}


def _events(y: pd.Series, pos_label: Hashable | None) -> np.ndarray:
    labels = y.drop_duplicates().tolist()
    if len(labels) > 2:
        raise ValueError(f"y must have two distinct labels, got {len(labels)}, such as {labels[:3]}.")
    if pos_label is None:
        if len(labels) == 1 and labels[0] not in (-1, 0, 1):
            raise ValueError(f"y holds only {labels[0]!r}; pass pos_label to say which label is the event.")
        pos_label = max(labels) if len(labels) == 2 else 1
    elif len(labels) == 2 and pos_label not in labels:
        raise ValueError(f"pos_label must be one of y's labels {labels}, got {pos_label!r}.")
    return y.to_numpy(object) == pos_label


def _check_count(name: str, value: int, least: int) -> None:
    if not isinstance(value, Integral) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}.")


def _bootstrap(y: np.ndarray, p: np.ndarray, subjects: np.ndarray, n_draws: int, seed: int) -> np.ndarray:
    """Return metrics x (value, lower, upper). The rows are sorted once; a draw only reweights them."""
    order = np.argsort(p)
    y, (levels, starts) = y[order], np.unique(p[order], return_index=True)
    unit = np.unique(subjects, return_inverse=True)[1][order]
    n_units, rng = unit.max() + 1, np.random.default_rng(seed)

    def score(weights: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pos, neg = weights * y, weights * ~y
        if len(levels) < len(y):
            pos, neg = np.add.reduceat(pos, starts, axis=1), np.add.reduceat(neg, starts, axis=1)
        both = pos.any(axis=1) & neg.any(axis=1)
        return _metrics(pos[both], neg[both], levels, start)

    value, line = score(np.ones((1, len(y))), np.zeros(2))
    draws, at_once = [value[:0]], max(1, _WEIGHTS_AT_ONCE // len(y))
    for done in range(0, n_draws, at_once):
        picks = rng.integers(n_units, size=(min(at_once, n_draws - done), n_units))
        counts = np.array([np.bincount(row, minlength=n_units)[unit] for row in picks], dtype=float)
        draws.append(score(counts, line[0])[0])
    result = np.full((len(_METRICS), 3), np.nan)
    for i, column in enumerate(np.concatenate(draws).T):
        if np.isfinite(value[0, i]):
            result[i, 0] = value[0, i]
            if not np.isnan(column).all():  # "nearest", since a draw's slope can be infinite
                result[i, 1:] = np.nanquantile(column, [0.025, 0.975], method="nearest")
    return result


def _metrics(
    pos: np.ndarray, neg: np.ndarray, p: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return draws x metrics, and the calibration lines, from each class's weight at each ascending ``p``."""
    n_pos, n_neg = pos.sum(axis=1), neg.sum(axis=1)
    pos_below, neg_below = pos.cumsum(axis=1) - pos, neg.cumsum(axis=1) - neg
    concordant = np.einsum("dk,dk->d", pos, neg_below)
    discordant = np.einsum("dk,dk->d", neg, pos_below)
    auroc = 0.5 + (concordant - discordant) / (2 * n_pos * n_neg)
    hits = n_pos[:, None] - pos_below
    prauc = np.einsum("dk,dk->d", pos, hits / np.maximum(hits + n_neg[:, None] - neg_below, 1)) / n_pos
    brier = (pos @ (1 - p) ** 2 + neg @ p**2) / (n_pos + n_neg)
    log_p, log_q = np.log(np.maximum(p, _EPSILON)), np.log(np.maximum(1 - p, _EPSILON))
    log_loss = -(pos @ log_p + neg @ log_q) / (n_pos + n_neg)

    overlap = (concordant > 0) & (discordant > 0)
    slope = np.select([concordant > discordant, concordant < discordant], [np.inf, -np.inf], np.nan)
    lines = np.tile(start, (len(pos), 1))
    lines[overlap] = _logistic_lines(pos[overlap], (pos + neg)[overlap], log_p - log_q, start)
    slope[overlap] = lines[overlap, 1]
    return np.column_stack([auroc, prauc, brier, log_loss, slope]), lines


def _logistic_lines(pos: np.ndarray, total: np.ndarray, x: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Regress the outcome on centred ``x`` in every draw at once; return draws x (intercept, slope)."""
    powers = np.vander(x - x.mean(), 3, increasing=True)
    design, lines, active = powers[:, :2], np.tile(start, (len(pos), 1)), np.arange(len(pos))
    for _ in range(_NEWTON_STEPS):
        fitted = 0.5 + 0.5 * np.tanh(lines[active] / 2 @ design.T)
        expected = total * fitted
        hessian = ((expected * (1 - fitted)) @ powers)[:, [[0, 1], [1, 2]]]
        step = (np.linalg.pinv(hessian) @ ((pos - expected) @ design)[..., None])[..., 0]
        # Shrinking a step that moves a logit by up to d to log(1 + d) makes it lower the logistic loss.
        reach = np.abs(step @ design[[0, -1]].T).max(axis=1) + _EPSILON
        lines[active] += step * (np.log1p(reach) / reach)[:, None]
        if not (moving := reach > _NEWTON_TOLERANCE).all():
            active, pos, total = active[moving], pos[moving], total[moving]
        if not len(active):
            break
    lines[active] = np.nan
    return lines
