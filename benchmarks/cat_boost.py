"""CatBoost at its defaults."""

from typing import Self

import numpy as np
import pandas as pd
from catboost import CatBoostClassifier

__all__ = ["CatBoost"]


class CatBoost:
    """Text columns, the groups among them, are its categorical features."""

    def fit(self, X: pd.DataFrame, y: pd.Series, subjects: pd.Series | None = None) -> Self:
        self.text_ = list(X.select_dtypes(exclude="number"))
        self.model_ = CatBoostClassifier(
            thread_count=1, random_seed=0, verbose=False, allow_writing_files=False
        )
        self.model_.fit(self._filled(X), y, cat_features=self.text_)
        return self

    def predict(self, X: pd.DataFrame) -> np.ndarray:
        return self.model_.predict_proba(self._filled(X), thread_count=1)[:, 1]

    def _filled(self, X: pd.DataFrame) -> pd.DataFrame:
        return X.astype(dict.fromkeys(self.text_, object)).fillna(dict.fromkeys(self.text_, "(missing)"))
