"""Each row's logit as a sum of terms."""

from typing import Any

import pandas as pd

from .fitted import Fitted


def contributions(fitted: Fitted, X: Any) -> pd.DataFrame:
    raise NotImplementedError
