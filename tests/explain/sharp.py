"""Fits to truths with a triple, with cuts, and with a crossed factor."""

from functools import cache

import numpy as np
import pandas as pd

from gp_harness import HarnessRegressor

OPTIONS = {"random_state": 0, "verbose": False, "n_draws": 30}
COST = "<b>cost $k^$"


def _triple(rng, n):
    X = pd.DataFrame(rng.integers(4, size=(n, 4)), columns=list("abcd"))
    a, b, c, d = (X.to_numpy().T - 1.5) / 1.5
    return X, a + d * b + 2 * a * b * c


def _cuts(rng, n):
    """A step, a spike at 4, and a step that only the top 0.4% of rows pass."""
    dose = np.where(rng.random(n) < 0.08, 4, rng.uniform(0, 10, n).round(2))
    X = pd.DataFrame({"hba1c": rng.uniform(4, 9, n).round(1), "dose": dose, "lab": rng.normal(size=n)})
    X["lab"] = np.where(np.arange(n) % 250 == 0, X["lab"] + 50, X["lab"])
    X["noise"] = rng.normal(size=n)
    return X, 2.0 * (X["hba1c"] > 6.5) + dose / 5 - 2 * (dose == 4) + 5 * (X["lab"] > 20)


def _crossed(rng, n):
    """Both factors call their groups 0, 1 and 2. `a` acts by ward, and `b` by hospital."""
    ward = rng.integers(3, size=n)
    hospital = np.where(rng.random(n) < 0.4, ward, rng.integers(3, size=n))
    X = pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"])
    latent = X["a"] * ward + X["b"] * (2 - 1.5 * hospital) + X["a"] * X["b"] + hospital - ward
    return X.assign(ward=ward.astype(str), hospital=hospital.astype(str)), latent


TRUTHS = {
    "triple": (_triple, 600, {"order": 3}),
    "cuts": (_cuts, 2000, {}),
    "crossed": (_crossed, 600, {"group_columns": "ward", "crossed_columns": "hospital"}),
}


def rows(truth, n, seed):
    rng = np.random.default_rng(seed)
    X, latent = TRUTHS[truth][0](rng, n)
    return X, pd.Series(100 + 10 * rng.normal(latent, 0.5), name=COST)


@cache
def fitted(truth):
    """A regressor, which tests must leave unchanged, and its training table."""
    _, n, options = TRUTHS[truth]
    X, y = rows(truth, n, 0)
    return HarnessRegressor(**options, **OPTIONS).fit(X, y), X
