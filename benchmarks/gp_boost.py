"""GPBoost: boosted trees, with a random intercept for each level of the groups."""

import warnings
from typing import Any, Self

import gpboost
import numpy as np
import pandas as pd

from benchmarks.folds import five_folds

__all__ = ["GPBoost"]

# Its trees follow the plain gradient, so this rate is about XGBoost's 0.05 at a risk of one half.
_FIXED = {"learning_rate": 0.2, "min_data_in_leaf": 20, "num_threads": 1, "verbose": -1}
_DEPTHS = (2, 4)
_MAX_ROUNDS, _PATIENCE = 1000, 20


class GPBoost:
    """The depth and the rounds minimise the log loss on a fifth of the rows. It is then refitted on all."""

    def __init__(self, group_columns: list[str]) -> None:
        self.group_columns = group_columns

    def fit(self, X: pd.DataFrame, y: pd.Series, subjects: pd.Series | None = None) -> Self:
        text = X.drop(columns=self.group_columns).select_dtypes(exclude="number")
        self.levels_ = {name: pd.Index(sorted(text[name].dropna().unique())) for name in text}
        train, test = five_folds(y, subjects)[0]
        trials = []
        for depth in _DEPTHS:
            data, effects = self._problem(X.iloc[train], y.iloc[train])
            effects.set_prediction_data(group_data_pred=self._groups(X.iloc[test]))
            trial = _train(
                _settings(depth) | {"metric": "binary_logloss"},
                data,
                _MAX_ROUNDS,
                gp_model=effects,
                valid_sets=[data.create_valid(self._numbers(X.iloc[test]), y.iloc[test].to_numpy())],
                early_stopping_rounds=_PATIENCE,
                verbose_eval=False,
            )
            trials.append((trial.best_score["valid_0"]["binary_logloss"], depth, trial.best_iteration))
        _, depth, rounds = min(trials)
        self.tuned_ = {"max_depth": depth, "rounds": rounds}
        data, effects = self._problem(X, y)
        self.model_ = _train(_settings(depth), data, rounds, gp_model=effects)
        return self

    def predict(self, X: pd.DataFrame) -> np.ndarray:
        found = self.model_.predict(self._numbers(X), group_data_pred=self._groups(X), pred_latent=False)
        return found["response_mean"]

    def _problem(self, X: pd.DataFrame, y: pd.Series) -> tuple[gpboost.Dataset, gpboost.GPModel]:
        columns = X.columns.drop(self.group_columns)
        categories = [j for j, name in enumerate(columns) if name in self.levels_]
        data = gpboost.Dataset(self._numbers(X), y.to_numpy(), categorical_feature=categories)
        effects = gpboost.GPModel(
            group_data=self._groups(X), likelihood="bernoulli_logit", matrix_inversion_method="cholesky"
        )
        return data, effects

    def _numbers(self, X: pd.DataFrame) -> np.ndarray:
        codes = {name: levels.get_indexer(X[name]) for name, levels in self.levels_.items()}
        known = {name: np.where(code < 0, np.nan, code) for name, code in codes.items()}
        return X.drop(columns=self.group_columns).assign(**known).to_numpy(float)

    def _groups(self, X: pd.DataFrame) -> np.ndarray:
        """Each row's path down to each level, since a name may recur under two parents."""
        return np.cumsum(X[self.group_columns].to_numpy(str).astype(object) + "/", axis=1).astype(str)


def _settings(depth: int) -> dict[str, Any]:
    return _FIXED | {"max_depth": depth, "num_leaves": 2**depth}


def _train(*args: Any, **kwargs: Any) -> gpboost.Booster:
    with warnings.catch_warnings():  # it remarks on every table that names its categories
        warnings.filterwarnings("ignore", ".*(categorical_|Reference Dataset)")
        return gpboost.train(*args, **kwargs)
