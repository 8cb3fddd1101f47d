"""The paper's "lasso group": L1 logistic regression on [X, X x Z, Z], with Z the group indicators."""

from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.preprocessing import StandardScaler

from benchmarks.folds import five_folds

__all__ = ["Lasso"]

# scikit-learn 1.8 replaced `penalty` by `l1_ratio`, which earlier releases ignore.
_L1 = {"penalty": "l1"} if LogisticRegression().get_params().get("penalty") == "l2" else {"l1_ratio": 1}

_MAX_DOUBLINGS = 14


class Lasso:
    """Numbers are median-imputed and flagged where missing. Every column of X is scaled to unit variance.

    The penalty halves from the value that zeroes every coefficient until the 5-fold log loss rises, and
    is then refined by a factor of sqrt(2).
    """

    def __init__(self, group_columns: list[str]) -> None:
        self.group_columns = group_columns

    def fit(self, X: pd.DataFrame, y: pd.Series, subjects: pd.Series | None = None) -> Self:
        self._learn_encoding(X)
        design, labels = self._design(X), y.to_numpy()
        folds = five_folds(y, subjects)
        smallest = 1 / np.abs(design.T @ (labels - labels.mean())).max()

        def loss(doublings: float) -> float:
            model, held_out = _model(smallest * 2**doublings), np.empty(len(labels))
            for train, test in folds:
                held_out[test] = model.fit(design[train], labels[train]).predict_proba(design[test])[:, 1]
            return log_loss(labels, held_out)

        losses: dict[float, float] = {1: loss(1)}
        for k in range(2, _MAX_DOUBLINGS + 1):
            losses[k] = loss(k)
            if losses[k] > losses[k - 1]:
                break
        best = min(losses, key=losses.__getitem__)
        losses |= {k: loss(k) for k in (best - 0.5, best + 0.5)}
        self.tuned_ = {"C": float(smallest * 2 ** min(losses, key=losses.__getitem__))}
        self.model_ = _model(self.tuned_["C"]).fit(design, labels)
        return self

    def predict(self, X: pd.DataFrame) -> np.ndarray:
        return self.model_.predict_proba(self._design(X))[:, 1]

    def _learn_encoding(self, X: pd.DataFrame) -> None:
        covariates = X.drop(columns=self.group_columns)
        numbers = covariates.select_dtypes("number")
        self.median_, self.flagged_ = numbers.median(), numbers.columns[numbers.isna().any()]
        self.centre_ = numbers.fillna(self.median_).mean().mask(numbers.isin([0, 1]).all(), 0)
        # The commonest level is the reference, which keeps the design sparse.
        text = covariates.drop(columns=numbers.columns).fillna("(missing)")
        self.levels_ = {name: text[name].value_counts().index[1:] for name in text}
        self.nodes_ = [pd.Index(path.unique()) for path in self._paths(X)]
        self.scaler_ = StandardScaler(with_mean=False).fit(self._encode(X))

    def _paths(self, X: pd.DataFrame) -> list[pd.Series]:
        paths: list[pd.Series] = []
        for name in self.group_columns:
            paths.append(paths[-1] + " > " + X[name] if paths else X[name])
        return paths

    def _encode(self, X: pd.DataFrame) -> sparse.csr_matrix:
        numbers = X[self.median_.index].fillna(self.median_) - self.centre_
        blocks = [sparse.csr_matrix(part.to_numpy(float)) for part in (numbers, X[self.flagged_].isna())]
        blocks += [_indicators(X[name].fillna("(missing)"), known) for name, known in self.levels_.items()]
        return sparse.hstack(blocks, format="csr")

    def _design(self, X: pd.DataFrame) -> sparse.csr_matrix:
        main = self.scaler_.transform(self._encode(X))
        if not self.group_columns:
            return main
        z = sparse.hstack(list(map(_indicators, self._paths(X), self.nodes_)), format="csc")
        by_group = [sparse.diags(z[:, g].toarray().ravel()) @ main for g in range(z.shape[1])]
        return sparse.hstack([main, *by_group, z.tocsr()], format="csr")


def _indicators(values: pd.Series, levels: pd.Index) -> sparse.csr_matrix:
    codes = levels.get_indexer(values)
    rows = np.flatnonzero(codes >= 0)
    return sparse.csr_matrix((np.ones(len(rows)), (rows, codes[rows])), shape=(len(values), len(levels)))


def _model(c: float) -> LogisticRegression:
    # liblinear penalises the intercept; intercept_scaling makes that penalty slight.
    return LogisticRegression(C=c, **_L1, solver="liblinear", tol=1e-4, intercept_scaling=5, random_state=0)
