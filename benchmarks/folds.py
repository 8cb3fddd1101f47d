"""The cross-validation folds that every tuned peer shares."""

import numpy as np
import pandas as pd
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold

__all__ = ["five_folds"]


def five_folds(
    y: pd.Series | pd.DataFrame, subjects: pd.Series | None
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return (train, test) row numbers: by patient where there are subjects, else stratified by any event."""
    strata = y["event"] if isinstance(y, pd.DataFrame) else y
    if subjects is not None:
        return list(GroupKFold(5, shuffle=True, random_state=0).split(strata, strata, subjects))
    splitter = StratifiedKFold if strata.nunique() == 2 else KFold
    return list(splitter(5, shuffle=True, random_state=0).split(strata, strata))
