"""A small cohort with awkward names, its fits, and a functional ANOVA made from predictions alone."""

from functools import cache
from itertools import combinations
from math import factorial

import numpy as np
import pandas as pd

from gp_harness import HarnessClassifier

INCOME, SCRIPT = "income $11-$25k", "<script>alert(1)</script>"
COLUMNS = ["age", "visits", INCOME, SCRIPT]
GROUPS = ["site", "unit"]
SITES = ["$a_^$ <b>", "_South"]


def cohort(n=900, seed=0):
    """Age acts by site, `visits` is sometimes missing, and the second site has a single unit."""
    rng = np.random.default_rng(seed)
    site = rng.integers(2, size=n)
    X = pd.DataFrame(
        {
            "age": rng.uniform(20, 90, n).round(1),
            "visits": np.where(rng.random(n) < 0.15, np.nan, rng.integers(6, size=n)),
            INCOME: rng.choice(["$0-$11k", "$11-$25k", "<i>more"], n, p=[0.5, 0.3, 0.2]),
            SCRIPT: rng.random(n) < 0.4,
            "site": np.array(SITES)[site],
            "unit": np.where((site == 0) & (rng.random(n) < 0.5), "ICU", "other"),
        },
        index=pd.Index([f"stay-{seed}-{i}" for i in range(n)]),
    )
    age, visits = (X["age"] - 55) / 20, (X["visits"].fillna(5) - 2.5) / 2
    logit = age * (2 - 2.5 * site) + visits + 1.5 * visits * age + 1.5 * (X[INCOME] == "$11-$25k")
    logit += X[SCRIPT] * (1 + 2 * age) + (X["unit"] == "ICU") - 1.5
    return X, (rng.logistic(size=n) < logit).astype(int)


@cache
def fitted(order=2, grouped=True, n=900, n_draws=40):
    """A classifier, which tests must leave unchanged, and its training table."""
    X, y = cohort(n)
    X = X if grouped else X[COLUMNS]
    model = HarnessClassifier(
        GROUPS if grouped else None, order, random_state=0, verbose=False, n_draws=n_draws
    )
    return model.fit(X, y), X


class Anova:
    """The logit in one row's group at every combination of the columns' training values."""

    def __init__(self, model, X, row):
        counts = [X[column].value_counts(normalize=True, dropna=False) for column in COLUMNS]
        grid = pd.MultiIndex.from_product([c.index for c in counts], names=COLUMNS).to_frame(index=False)
        grid = grid.assign(**row.drop(COLUMNS))
        self.logit = model.decision_function(grid).reshape([len(c) for c in counts])
        self.weights = [c.to_numpy() for c in counts]
        self.places = [c.index.get_loc(row[column]) for c, column in zip(counts, COLUMNS, strict=True)]

    def mean(self, *known):
        """The mean logit when the `known` columns take the row's values and the rest vary independently."""
        value = self.logit
        for column, weights, place in zip(COLUMNS, self.weights, self.places, strict=True):
            value = value[place] if column in known else np.tensordot(weights, value, 1)
        return float(value)

    def main(self, a):
        return self.mean(a) - self.mean()

    def pair(self, a, b):
        return self.mean(a, b) - self.mean(a) - self.mean(b) + self.mean()

    def shapley(self, a):
        others, p = [column for column in COLUMNS if column != a], len(COLUMNS)
        return sum(
            factorial(k) * factorial(p - k - 1) / factorial(p) * (self.mean(a, *known) - self.mean(*known))
            for k in range(p)
            for known in combinations(others, k)
        )
