"""XGBoost with native categories, tuned or at its defaults."""

from typing import Any, Self

import numpy as np
import pandas as pd
import xgboost

from benchmarks.folds import five_folds

__all__ = ["XGBoost"]

_FIXED = {"objective": "binary:logistic", "eval_metric": "logloss", "tree_method": "hist", "nthread": 1}
_TUNED = {"eta": 0.05, "subsample": 0.8, "colsample_bytree": 0.8, "min_child_weight": 5}
_DEPTHS = (2, 4, 6)
_MAX_ROUNDS, _PATIENCE = 3000, 30
_DEFAULT_ROUNDS = 100


class XGBoost:
    """With ``tune``, the depth and the rounds minimise the 5-fold log loss. Groups are ordinary columns."""

    def __init__(self, tune: bool) -> None:
        self.tune = tune

    def fit(self, X: pd.DataFrame, y: pd.Series, subjects: pd.Series | None = None) -> Self:
        text = X.select_dtypes(exclude="number")
        self.levels_ = {name: pd.Index(sorted(text[name].dropna().unique())) for name in text}
        data = self._matrix(X, y)
        settings, rounds = _search(data, five_folds(y, subjects)) if self.tune else ({}, _DEFAULT_ROUNDS)
        self.tuned_ = settings | {"rounds": rounds}
        self.model_ = xgboost.train(_FIXED | settings, data, rounds)
        return self

    def predict_proba(self, X: pd.DataFrame) -> np.ndarray:
        p = self.model_.predict(self._matrix(X))
        return np.column_stack([1 - p, p])

    def _matrix(self, X: pd.DataFrame, y: pd.Series | None = None) -> xgboost.DMatrix:
        categories = {
            name: pd.Categorical.from_codes(levels.get_indexer(X[name]), levels)
            for name, levels in self.levels_.items()
        }
        return xgboost.DMatrix(X.assign(**categories), y, enable_categorical=True, nthread=1)


def _search(data: xgboost.DMatrix, folds: list[tuple[np.ndarray, np.ndarray]]) -> tuple[dict[str, Any], int]:
    trials = []
    for depth in _DEPTHS:
        settings = _TUNED | {"max_depth": depth}
        history = xgboost.cv(
            _FIXED | settings, data, _MAX_ROUNDS, folds=folds, early_stopping_rounds=_PATIENCE
        )
        losses = np.asarray(history["test-logloss-mean"])
        trials.append((losses.min(), settings, int(losses.argmin()) + 1))
    return min(trials, key=lambda trial: trial[0])[1:]
