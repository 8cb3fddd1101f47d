"""A crossed factor is scored as if it were the only one."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

from gp_harness import evaluation

RNG = np.random.default_rng(0)
P = RNG.uniform(0.1, 0.9, 200)
Y = RNG.random(200) < P
TIMES = pd.DataFrame({"time": RNG.exponential(1 / P), "event": Y})
WARD, HOSPITAL = (pd.Series(RNG.integers(2, size=200), name=name) for name in ("ward", "hospital"))


@pytest.mark.parametrize(
    "score",
    [
        partial(evaluation.evaluate, Y, n_bootstrap=3),
        partial(evaluation.calibration_table, Y),
        partial(evaluation.capacity_table, Y),
        partial(evaluation.decision_curve, Y),
        partial(evaluation.evaluate_regression, TIMES["time"], n_bootstrap=3),
        partial(evaluation.regression_calibration, TIMES["time"]),
        partial(evaluation.evaluate_survival, TIMES, horizon=1, n_bootstrap=3),
        partial(evaluation.survival_calibration, TIMES, horizon=1),
    ],
)
def test_its_rows_follow_those_of_the_hierarchy(score):
    expected = pd.concat([score(P, WARD), score(P, HOSPITAL).query("level != 'overall'")], ignore_index=True)
    pd.testing.assert_frame_equal(score(P, WARD, crossed=HOSPITAL), expected)
    with pytest.raises(ValueError, match="'ward' is in both groups and crossed"):
        score(P, WARD, crossed=WARD)
