"""The cross-validation folds that every tuned peer shares."""

import numpy as np
import pandas as pd
from sklearn.model_selection import GroupKFold, StratifiedKFold

__all__ = ["five_folds"]


def five_folds(y: pd.Series, subjects: pd.Series | None) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return (train, test) row numbers: by patient where there are subjects, otherwise stratified."""
    if subjects is None:
        return list(StratifiedKFold(5, shuffle=True, random_state=0).split(y, y))
    return list(GroupKFold(5, shuffle=True, random_state=0).split(y, y, subjects))
