"""The report's rows, and how well the model does on them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from ..estimator.fitted import Fitted
from ..evaluation import calibration_table, capacity_table, decision_curve, evaluate
from ..explain.bare import TensorColumn
from ..explain.view import View
from ..frames import Column, encode_labels, read_subjects

__all__ = ["MODEL", "Cohort", "score_cohort"]

MODEL = "This model"
_UNKNOWN = "(unknown)"
_LEAST_EXCESS = 0.02  # the share of rows that must match training rows, beyond what chance explains


@dataclass(frozen=True, eq=False)
class Cohort:
    """What the report says about the rows that it was given.

    Attributes:
        n: The number of rows.
        events: How many have the event.
        patients: The number of subjects, if they were named.
        min_group_size: The fewest rows of a group that is shown.
        trained_share: The share of rows that the model was trained on, if that is evident; else zero.
        scores: As `evaluate` returns them.
        calibration: The calibration table of all the rows.
        rates: This model's calibration table of one bin, for the groups that are large enough.
        capacity: The capacity table of all periods together.
        decisions: The decision curve of all the rows.
    """

    n: int
    events: int
    patients: int | None
    min_group_size: int
    trained_share: float
    scores: pd.DataFrame
    calibration: pd.DataFrame
    rates: pd.DataFrame
    capacity: pd.DataFrame
    decisions: pd.DataFrame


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


def score_cohort(
    fitted: Fitted,
    view: View,
    X: Any,
    y: Any,
    subjects: Any,
    periods: Any,
    peers: Mapping[str, Any] | None,
    min_group_size: int,
    n_bootstrap: int,
) -> Cohort:
    """Score the model, and any peers, in the groups as the model names them."""
    x = view.split.x
    labels, patients = encode_labels(y, X, fitted.classes).astype(int), read_subjects(subjects, X)
    if peers is not None and (not isinstance(peers, Mapping | pd.DataFrame) or MODEL in peers):
        raise ValueError(f"peers must map names other than {MODEL!r} to probabilities, as in {{'Lasso': p}}.")
    own = {MODEL: view.split.logit.sigmoid().numpy()}
    others = {} if peers is None else peers
    models = own | {name: _by_position(f"peers[{name!r}]", p, X, len(x)) for name, p in others.items()}
    dims = fitted.tables.kernel.group_dims
    groups = {
        level.name: _group_names(level, x[:, d]) for level, d in zip(view.levels, dims, strict=True)
    } or None
    periods = None if periods is None else _by_position("periods", periods, X, len(x))
    scores = evaluate(
        labels,
        models,
        groups,
        subjects=patients,
        periods=periods,
        min_group_size=min_group_size,
        n_bootstrap=n_bootstrap,
    )
    rates = calibration_table(labels, own, groups, n_bins=1)
    return Cohort(
        n=len(x),
        events=int(labels.sum()),
        patients=None if patients is None else len(np.unique(patients)),
        min_group_size=min_group_size,
        trained_share=_trained_share(fitted, x),
        scores=scores,
        calibration=calibration_table(labels, models, periods=periods, n_bins=min(10, 1 + len(x) // 50)),
        rates=rates[rates["n"] >= min_group_size],
        capacity=capacity_table(labels, models, groups),
        decisions=decision_curve(labels, models, thresholds=np.arange(1, 1000) / 1000),
    )
