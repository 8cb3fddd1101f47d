"""A column that the fit left out."""

import pandas as pd
import pytest

from gp_harness import HarnessClassifier, explain, plots


def test_the_errors_say_why_there_is_nothing_to_show():
    X = pd.DataFrame({"site": ["main"] * 40})
    model = HarnessClassifier(verbose=False).fit(X, X.index % 4 == 0)
    with pytest.raises(ValueError, match="ignored in the fit: the model's columns_ says why"):
        explain.main_effect(model, X, "site")
    with pytest.raises(ValueError, match="the model uses no such terms"):
        plots.importance(explain.importance(model, X))
