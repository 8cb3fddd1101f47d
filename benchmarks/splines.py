"""Ridge regression on linear terms, cubic splines and indicators: a GLM, or Cox's model."""

from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from sklearn.compose import make_column_transformer
from sklearn.impute import MissingIndicator, SimpleImputer
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.metrics import log_loss, mean_poisson_deviance, mean_squared_error
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer, StandardScaler

from benchmarks.folds import five_folds

__all__ = ["RidgeCox", "Splines", "cox_loss"]

_PENALTIES = np.logspace(3.5, -2, 12)
_FEWEST_VALUES = 10  # a column with fewer has only its linear term


class Splines:
    """The penalty falls until the 5-fold loss rises. Groups are ordinary categories."""

    def __init__(self, task: str) -> None:
        self.task = task

    def fit(self, X: pd.DataFrame, y: pd.Series | pd.DataFrame, subjects: pd.Series | None = None) -> Self:
        self.encoder_ = _encoder(X)
        design, target, folds = self.encoder_.fit_transform(X), y.to_numpy(float), five_folds(y, subjects)
        models = [_model(self.task) for _ in folds]
        best, least = _PENALTIES[0], np.inf
        for penalty in _PENALTIES:
            loss = 0.0
            for model, (train, test) in zip(models, folds, strict=True):
                self._fit(model, penalty, design[train], target[train])
                loss += _LOSSES[self.task](target[test], self._predict(model, design[test]))
            if loss > least:
                break
            best, least = penalty, loss
        self.tuned_ = {"penalty": float(best)}
        self.model_ = self._fit(_model(self.task), best, design, target)
        return self

    def predict(self, X: pd.DataFrame) -> np.ndarray:
        """The risk, the mean or the log relative hazard."""
        return self._predict(self.model_, self.encoder_.transform(X))

    def _fit(self, model: Any, penalty: float, design: np.ndarray, target: np.ndarray) -> Any:
        """Every model takes the penalty against the sum of the rows' losses."""
        if self.task == "binary":
            model.C = 1 / penalty
        else:
            model.alpha = penalty / len(design) if self.task == "count" else penalty
        return model.fit(design, target)

    def _predict(self, model: Any, design: np.ndarray) -> np.ndarray:
        return model.predict_proba(design)[:, 1] if self.task == "binary" else model.predict(design)


def cox_loss(y: np.ndarray, f: np.ndarray) -> tuple[float, np.ndarray]:
    """Breslow's negative log partial likelihood and its gradient in ``f``. ``y`` holds time and event."""
    moment, event, f = np.unique(y[:, 0], return_inverse=True)[1], y[:, 1], f - f.max()
    at_risk = np.bincount(moment, np.exp(f))[::-1].cumsum()[::-1]
    hazard = (np.bincount(moment, event) / at_risk).cumsum()
    return float(event @ (np.log(at_risk[moment]) - f)), np.exp(f) * hazard[moment] - event


class RidgeCox:
    """Cox's model with the penalty ``alpha`` |b|^2 / 2. A fit starts from the one before."""

    def __init__(self, alpha: float = 1.0) -> None:
        self.alpha = alpha

    def fit(self, design: np.ndarray, y: np.ndarray) -> Self:
        def objective(b: np.ndarray) -> tuple[float, np.ndarray]:
            loss, gradient = cox_loss(y, design @ b)
            return loss + self.alpha * b @ b / 2, gradient @ design + self.alpha * b

        start = getattr(self, "coef_", np.zeros(design.shape[1]))
        self.coef_ = minimize(objective, start, jac=True, method="L-BFGS-B").x
        return self

    def predict(self, design: np.ndarray) -> np.ndarray:
        return design @ self.coef_


_LOSSES = {
    "binary": lambda y, risk: log_loss(y, risk, labels=[0, 1]),
    "regression": mean_squared_error,
    "count": mean_poisson_deviance,
    "survival": lambda y, f: cox_loss(y, f)[0],
}


def _model(task: str) -> Any:
    if task in ("binary", "count"):
        glm = LogisticRegression if task == "binary" else PoissonRegressor
        return glm(solver="newton-cholesky", warm_start=True)
    return RidgeCox() if task == "survival" else Ridge()


def _encoder(X: pd.DataFrame) -> Any:
    numbers = X.select_dtypes("number").dropna(axis=1, how="all")
    curved = [name for name in numbers if numbers[name].nunique() >= _FEWEST_VALUES]
    splines = SplineTransformer(n_knots=5, knots="quantile", extrapolation="constant")
    return make_column_transformer(
        (make_pipeline(SimpleImputer(strategy="median"), StandardScaler()), list(numbers)),
        (MissingIndicator(error_on_new=False), list(numbers)),
        (make_pipeline(SimpleImputer(strategy="median"), splines), curved),
        (OneHotEncoder(handle_unknown="ignore"), list(X.select_dtypes(exclude="number"))),
        sparse_threshold=0,
    )
