"""The report's rows, and how well the model does on them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..estimator.fitted import Fitted
from ..explain.bare import TensorColumn
from ..explain.view import View
from ..frames import Column, read_subjects
from ..frames.outcomes import read_amounts, read_exposure, read_horizons, read_survival
from .outcomes import regression_performance, survival_performance
from .performance import binary_performance
from .scores import MODEL, Performance

__all__ = ["Cohort", "Scoring", "score_cohort"]

_LEVEL = 0.9  # of a regression's prediction intervals
_UNKNOWN = "(unknown)"
_LEAST_EXCESS = 0.02  # the share of rows that must match training rows, beyond what chance explains


@dataclass(frozen=True, eq=False)
class Scoring:
    """The arguments of `write_report` that bear on the scores."""

    subjects: Any
    periods: Any
    peers: Mapping[str, Any] | None
    exposure: Any
    horizon: Any
    unit: str
    min_group_size: int
    n_bootstrap: int


@dataclass(frozen=True, eq=False)
class Cohort:
    """What the report says about the rows that it was given.

    Attributes:
        size: Their numbers, in words.
        min_group_size: The fewest rows of a group that is shown.
        trained_share: The share of rows that the model was trained on, if that is evident; else zero.
        performance: How well the model does on them.
    """

    size: str
    min_group_size: int
    trained_share: float
    performance: Performance


def _row_hashes(x: Tensor) -> pd.Series:
    return pd.util.hash_pandas_object(pd.DataFrame(x.cpu().float().nan_to_num(-1.0).numpy()), index=False)


def _trained_share(fitted: Fitted, x: Tensor) -> float:
    """The share of rows that are training rows, if more match than training rows match one another."""
    if fitted.model is None or x.isnan().all():
        return 0.0
    given = ~x.isnan().all(0)  # a column that the model does not use may be absent
    x, trained = x[:, given], _row_hashes(fitted.model.data[0].cpu()[:, given])
    share, chance = _row_hashes(x).isin(trained).mean(), trained.duplicated(keep=False).mean()
    noise = np.sqrt(max(chance * (1 - chance), 1 / len(trained)) * (1 / len(x) + 2 / len(trained)))
    return float(share) if share > chance + _LEAST_EXCESS + 4 * noise else 0.0


def _group_names(level: Column | TensorColumn, codes: Tensor) -> pd.Categorical:
    """Each row's group at one level, in the model's order of the groups."""
    distinct, places = np.unique(np.nan_to_num(codes.numpy(), nan=-1), return_inverse=True)
    names = np.array([_UNKNOWN if name is None else name for name in level.decode(distinct)], dtype=object)
    return pd.Categorical(names[places], categories=pd.unique(names[np.argsort(distinct < 0, kind="stable")]))


def _by_position(name: str, values: Any, X: Any, n: int) -> np.ndarray:
    if isinstance(values, pd.Series) and isinstance(X, pd.DataFrame) and not values.index.equals(X.index):
        raise ValueError(
            f"{name} and X have different indexes. Align them with .loc, or pass .to_numpy() to match rows "
            "by position."
        )
    if np.shape(values) != (n,):
        raise ValueError(f"{name} must hold one value for each of the {n:,} rows, got {np.shape(values)}.")
    return values.array if isinstance(values, pd.Series) else np.asarray(values)


def _usual_horizon(time: np.ndarray, follow_up: float) -> float:
    """The median time: as it is if many rows end there, and else rounded down to one digit."""
    time = time[time > 0] if time.any() else np.array([follow_up])
    median = min(float(np.quantile(time, 0.5, method="lower")), follow_up)
    power = int(np.floor(np.log10(median)))
    return median if np.mean(time == median) >= 0.1 else round(median // 10.0**power * 10.0**power, -power)


def _horizon(scoring: Scoring, time: np.ndarray, follow_up: float) -> float:
    if scoring.horizon is None:
        if scoring.peers is not None:
            raise ValueError("peers holds risks by some time. Pass that time as horizon.")
        return _usual_horizon(time, follow_up)
    try:
        (horizon,) = read_horizons(scoring.horizon)
    except ValueError:
        horizon = 0
    if not 0 < horizon <= follow_up:
        raise ValueError(
            f"horizon must be one time above zero, in the units of y, and within the model's follow-up of "
            f"{follow_up:g}; got {scoring.horizon!r}."
        )
    return float(horizon)


def _check_outcome(outcome: Any, scoring: Scoring) -> None:
    if scoring.horizon is not None and outcome.kind != "survival":
        raise ValueError(
            f"horizon is for a HarnessSurvival, and this is a {outcome.estimator}. Leave it out."
        )
    if scoring.exposure is not None and not getattr(outcome, "counts", False):
        raise ValueError("exposure is for a model of counts, which this is not. Leave it out.")
    if scoring.exposure is None and getattr(outcome, "exposed", False):
        raise ValueError("This model was fitted with an exposure. Pass that of these rows as exposure.")


def _performance(
    fitted: Fitted, view: View, X: Any, y: Any, scoring: Scoring, peers: dict[str, Any], **options: Any
) -> tuple[Performance, np.ndarray | None]:
    """The outcome's own measures, and which rows had the event if there is such a thing."""
    outcome: Any = fitted.outcome
    latent = view.split.logit
    if outcome.kind == "binary":
        labels = outcome.encode(y, X).astype(int)
        return binary_performance(labels, {MODEL: latent.sigmoid().numpy()} | peers, **options), labels
    options["unit"] = scoring.unit
    if outcome.kind == "survival":
        time, event = read_survival(y, X, whole=False)
        horizon = _horizon(scoring, time, outcome.follow_up)
        models = {MODEL: outcome.risk(latent, np.array([horizon]))[:, 0]} | peers
        return survival_performance(time, event, models, horizon=horizon, **options), event
    amounts, exposure = read_amounts(y, X, outcome.counts, whole=False), read_exposure(scoring.exposure, X)
    latent = latent if exposure is None else latent + torch.from_numpy(np.log(exposure))
    if view.draws() is not None:
        ends = outcome.quantiles(latent, fitted.latent_sd(view.split.x), [(1 - _LEVEL) / 2, (1 + _LEVEL) / 2])
        options["interval"] = (*ends.T, _LEVEL)
    models = {MODEL: outcome.mean(latent)} | peers
    return regression_performance(amounts, models, counts=outcome.counts, exposure=exposure, **options), None


def score_cohort(fitted: Fitted, view: View, X: Any, y: Any, scoring: Scoring) -> Cohort:
    """Score the model, and any peers, in the groups as the model names them."""
    _check_outcome(fitted.outcome, scoring)
    x, patients, peers = view.split.x, read_subjects(scoring.subjects, X), scoring.peers
    if peers is not None and (not isinstance(peers, Mapping | pd.DataFrame) or MODEL in peers):
        raise ValueError(f"peers must map names other than {MODEL!r} to predictions, as in {{'Lasso': p}}.")
    others = {} if peers is None else peers
    factors = [
        (level.name, _group_names(level, x[:, d]))
        for level, d in zip(view.levels, fitted.tables.structure.code_dims, strict=True)
    ]
    performance, events = _performance(
        fitted,
        view,
        X,
        y,
        scoring,
        {name: _by_position(f"peers[{name!r}]", p, X, len(x)) for name, p in others.items()},
        groups=dict(factors[: view.groups.nested]),
        crossed=dict(factors[view.groups.nested :]),
        subjects=patients,
        periods=None if scoring.periods is None else _by_position("periods", scoring.periods, X, len(x)),
        min_group_size=scoring.min_group_size,
        n_bootstrap=scoring.n_bootstrap,
    )
    size = f"{len(x):,} records" + ("" if patients is None else f" of {len(np.unique(patients)):,} patients")
    if events is not None:
        size += f", of which {int(events.sum()):,} ({events.mean():.1%}) had the event"
    return Cohort(size, scoring.min_group_size, _trained_share(fitted, x), performance)
