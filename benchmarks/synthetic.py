"""Seeded cohorts with a known logit and the awkward features of clinical tables."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import pandas as pd

from gp_harness.datasets import Cohort

__all__ = ["big_category", "case_study", "many_groups", "rare", "similar_groups", "wide_labs"]

N_TEST = 20_000


@dataclass(frozen=True, eq=False, repr=False)
class SyntheticCohort(Cohort):
    """``true_logit`` uses values hidden from ``X`` as missing, so it bounds what a model can reach."""

    true_logit: pd.Series
    true_columns: list[str]


def case_study(seed: int) -> Cohort:
    """The shape of the paper's case study: 13,155 training rows, 1,185 columns, 4 > 18 groups, 36% events."""
    rng, n = np.random.default_rng(seed), 13_155 + N_TEST
    groups = _nested_groups(rng, n, [6, 5, 4, 3])
    prevalence = np.exp(rng.uniform(np.log(0.002), np.log(0.4), 1100))
    cuts = [NormalDist().inv_cdf(1 - p) for p in prevalence]
    codes, labs = (_correlated(rng, n, 1100, block=10) > cuts).astype(np.int8), _correlated(rng, n, 85, 5)
    active = rng.choice(1100, 60, replace=False, p=np.sqrt(prevalence) / np.sqrt(prevalence).sum())
    terms = np.column_stack([codes[:, active], 0.4 * _curves(rng, labs[:, :15])])
    pairs = codes[:, active[np.argsort(-prevalence[active])[:8]]] * labs[:, :8]
    logit = 1.1 * _varying_sum(rng, terms, groups, 0.4) + 0.35 * _varying_sum(rng, pairs, groups, 0.4)
    X = pd.concat([_frame(codes, "code"), _frame(labs, "lab")], axis=1)
    true = [*X.columns[np.sort(active)], *X.columns[1100:1115]]
    return _cohort(rng, X, groups, logit, true, event_rate=0.36)


def wide_labs(seed: int) -> Cohort:
    """4,000 training rows of 120 skewed lab values with many weak effects; 4 groups, 14% events.

    A quarter of the values are missing, in panels of 8 that are ordered more often for sicker patients.
    """
    rng, n = np.random.default_rng(seed), 4_000 + N_TEST
    groups = _nested_groups(rng, n, [4])[["group"]]
    labs, active = _correlated(rng, n, 120, block=8), np.sort(rng.choice(120, 60, replace=False))
    pairs = labs[:, active[:30:5]] * labs[:, active[30::5]]
    logit = 1.4 * _varying_sum(rng, _curves(rng, labs[:, active]), groups, 0.25)
    logit += 0.3 * _varying_sum(rng, pairs, groups, 0.25)
    concern = rng.normal(size=n)  # seen by the clinician, and recorded only through what is ordered
    logit += 0.4 * concern
    urge = (0.3 * logit + 0.6 * concern)[:, None] + rng.normal(size=(n, 15))
    skipped = urge.argsort(axis=0).argsort(axis=0) < n * np.linspace(0, 0.5, 15)
    values = np.exp(labs * rng.uniform(0.2, 1.0, 120) + rng.normal(2, 1.5, 120))
    X = _frame(np.where(np.repeat(skipped, 8, axis=1), np.nan, values), "lab")
    return _cohort(rng, X, groups, logit, list(X.columns[active]), event_rate=0.14)


def rare(seed: int) -> Cohort:
    """8,000 training rows with 6% events; 60 columns, 3 > 8 groups."""
    rng = np.random.default_rng(seed)
    groups = _nested_groups(rng, 8_000 + N_TEST, [3, 3, 2])
    X, logit, true = _mixed_table(rng, groups, heterogeneity=0.3)
    return _cohort(rng, X, groups, logit, true, event_rate=0.06)


def similar_groups(seed: int) -> Cohort:
    """8,000 training rows in 40 groups that hardly differ; 60 columns, 20% events."""
    rng = np.random.default_rng(seed)
    groups = _nested_groups(rng, 8_000 + N_TEST, [40])[["group"]]
    X, logit, true = _mixed_table(rng, groups, heterogeneity=0.05)
    return _cohort(rng, X, groups, logit, true, event_rate=0.2)


def many_groups(seed: int) -> Cohort:
    """30,000 training rows in 20 > 500 groups; 60 columns, 25% events."""
    rng = np.random.default_rng(seed)
    groups = _nested_groups(rng, 30_000 + N_TEST, [25] * 20)
    X, logit, true = _mixed_table(rng, groups, heterogeneity=0.4)
    return _cohort(rng, X, groups, logit, true, event_rate=0.25)


def big_category(seed: int) -> Cohort:
    """20,000 training rows with a 1,000-level category that matters; 5 groups, 25% events."""
    rng, n = np.random.default_rng(seed), 20_000 + N_TEST
    groups = _nested_groups(rng, n, [5])[["group"]]
    X, logit, true = _mixed_table(rng, groups, heterogeneity=0.3)
    provider = _uneven_codes(rng, n, 1000)
    X["provider"] = [f"p{code:03d}" for code in provider]
    logit += rng.normal(0, 0.6, 1000)[provider]
    return _cohort(rng, X, groups, logit, [*true, "provider"], event_rate=0.25)


def _mixed_table(
    rng: np.random.Generator, groups: pd.DataFrame, heterogeneity: float
) -> tuple[pd.DataFrame, np.ndarray, list[str]]:
    """Return 40 measurements and 20 flags, a logit that uses 10 and 5 of them, and those 15 names."""
    labs = _correlated(rng, len(groups), 40, block=5)
    flags = (_correlated(rng, len(groups), 20, block=5) > rng.uniform(0.3, 1.8, 20)).astype(np.int8)
    used_labs, used_flags = labs[:, ::4], flags[:, ::4]
    terms = np.column_stack([_curves(rng, used_labs), 2 * used_flags])
    pairs = used_labs[:, :4] * np.column_stack([used_labs[:, 6:8], 2 * used_flags[:, :2]])
    logit = 1.3 * _varying_sum(rng, terms, groups, heterogeneity)
    logit += 0.5 * _varying_sum(rng, pairs, groups, heterogeneity)
    X = pd.concat([_frame(labs, "lab"), _frame(flags, "flag")], axis=1)
    return X, logit, list(X.columns[::4])


def _correlated(rng: np.random.Generator, n: int, p: int, block: int) -> np.ndarray:
    """Standard normal columns that share one overall factor, and another within each block."""
    overall, within = rng.uniform(0.1, 0.4, p), rng.uniform(0.4, 0.85, p)
    values = rng.normal(size=(n, p)) * np.sqrt(1 - overall**2 - within**2)
    values += np.repeat(rng.normal(size=(n, p // block)), block, axis=1) * within
    return values + rng.normal(size=(n, 1)) * overall


def _curves(rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
    """Give each column a standardised shape: linear (half of them), a threshold, a U or a plateau."""
    shapes = np.stack([x, np.maximum(x - 0.5, 0), np.sqrt(1 + (x - 0.3) ** 2), np.tanh(2 * x)])
    curves = shapes[rng.choice(4, x.shape[1], p=[0.5, 0.2, 0.15, 0.15]), :, np.arange(x.shape[1])].T
    return (curves - curves.mean(axis=0)) / curves.std(axis=0)


def _uneven_codes(rng: np.random.Generator, n: int, k: int) -> np.ndarray:
    """Draw ``n`` codes with log-normal frequencies; the first ``k`` rows hold each code once."""
    weights = rng.lognormal(0, 0.8, k)
    return np.concatenate([np.arange(k), rng.choice(k, n - k, p=weights / weights.sum())])


def _nested_groups(rng: np.random.Generator, n: int, children: list[int]) -> pd.DataFrame:
    leaf = _uneven_codes(rng, n, sum(children))
    parent = np.repeat(np.arange(len(children)), children)[leaf]
    return pd.DataFrame({"family": [f"f{i:02d}" for i in parent], "group": [f"g{i:03d}" for i in leaf]})


def _varying_sum(
    rng: np.random.Generator, terms: np.ndarray, groups: pd.DataFrame, heterogeneity: float
) -> np.ndarray:
    """Sum the terms to unit variance. Each level moves their weights, and the intercept, by a fraction."""
    k = terms.shape[1]
    base = rng.choice([-1, 1], k) * rng.lognormal(0, 0.5, k)
    weights, intercept = np.tile(base, (len(terms), 1)), np.zeros(len(terms))
    for level in groups:
        codes, names = pd.factorize(groups[level])
        weights += base * rng.normal(0, heterogeneity, (len(names), k))[codes]
        intercept += rng.normal(0, heterogeneity / 2, len(names))[codes]
    total = (terms * weights).sum(axis=1)
    total = total / total.std() + intercept
    return (total - total.mean()) / total.std()


def _frame(values: np.ndarray, prefix: str) -> pd.DataFrame:
    return pd.DataFrame(values, columns=[f"{prefix}{j + 1}" for j in range(values.shape[1])])


def _cohort(
    rng: np.random.Generator,
    X: pd.DataFrame,
    groups: pd.DataFrame,
    logit: np.ndarray,
    true_columns: list[str],
    event_rate: float,
) -> Cohort:
    for _ in range(30):  # each pass moves the intercept towards the event rate
        logit = logit + np.log(event_rate / np.mean(1 / (1 + np.exp(-logit))))
    return SyntheticCohort(
        X=pd.concat([X, groups], axis=1),
        y=pd.Series((rng.logistic(size=len(X)) < logit).astype(np.int64), name="y"),
        group_columns=list(groups),
        subjects=None,
        split=pd.Series(np.where(np.arange(len(X)) < len(X) - N_TEST, "train", "test"), name="split"),
        true_logit=pd.Series(logit, name="true_logit"),
        true_columns=true_columns,
    )
