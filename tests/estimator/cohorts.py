"""The small cohort, models and reference values that the estimator's tests share."""

import copy
import pickle
import random

import numpy as np
import pandas as pd
import pytest
import torch

from gp_harness import HarnessClassifier

GROUPS = ["hospital", "unit"]
WARDS = ["burns", "cardiac", "general", "neuro", "ortho", "renal", "stroke", "trauma"]


def cohort(n=400, seed=0):
    """A table, its labels and their true logits. Every column but `noise` matters."""
    rng = np.random.default_rng(seed)
    age, log_lactate, day = rng.normal(size=n), rng.normal(size=n), rng.integers(0, 700, n)
    ward, payer, hospital = rng.integers(8, size=n), rng.integers(3, size=n), rng.integers(3, size=n)
    icu, untested, unknown = rng.random((3, n)) < [[0.5], [0.15], [0.15]]
    X = pd.DataFrame(
        {
            "age": (60 + 10 * age).round(1),
            "lactate": np.where(untested, np.nan, (0.5 + np.exp(log_lactate)).round(2)),
            "ward": pd.Series(np.array(WARDS)[ward]).mask(unknown),
            "payer": pd.Categorical(payer + 1),
            "icu": icu,
            "admitted": pd.Timestamp("2022-01-01") + pd.to_timedelta(day, "D"),
            "noise": rng.normal(size=n).round(2),
            "hospital": np.array(["Bern", "Gen\xe8ve", "Z\xfcrich"])[hospital],
            "unit": rng.choice(["east", "west"], n),
        }
    )
    logit = (
        age * (0.2 + hospital)
        + np.where(untested, -2, log_lactate)
        + np.where(unknown, 2, 2.4 * (ward % 2) - 1.2)
        + 1.5 * (payer == 1)
        + icu * (1 + 2.5 * age)
        + (day - 350) / 200
        + (hospital - 2.5)
    )
    return X, pd.Series(rng.logistic(size=n) < logit).astype(int), logit


def slow_except(cases, *fast):
    """Parameters of which only `fast` are among the quick tests."""
    return [pytest.param(case, marks=() if case in fast else pytest.mark.slow) for case in cases]


def classifier(**options):
    return HarnessClassifier(**{"group_columns": GROUPS, "random_state": 0, "verbose": False} | options)


def tiny(n=40):
    """One column and its labels, for tests in which only the fit's bookkeeping matters."""
    X, y, _ = cohort(n)
    return X[["age"]], y


def quick(**options):
    return classifier(**{"group_columns": None, "order": 1} | options)


def outputs(model, X):
    """Each row's logit, its standard deviation and its contributions, as the columns of one array."""
    return np.column_stack([*model.decision_function(X, return_std=True), model.contributions(X)])


def dense_posterior(model, X):
    """The Laplace posterior of `model_`'s kernel, by the textbook's formulas, with training's doubt added."""
    gp = copy.deepcopy(model.model_).double()
    (x,), test = gp.train_inputs, model.encode(X).double()
    y, weight, offset = gp.train_targets, gp.sample_weight / gp.design_effect, gp.mean_module.constant
    with torch.no_grad():
        K, cross = gp.covar_module(x).to_dense(), gp.covar_module(test, x).to_dense()
        f = torch.zeros_like(y)
        for _ in range(15):
            p = torch.sigmoid(offset + f)
            W, gradient = weight * p * (1 - p), weight * (y - p)
            f = K @ torch.linalg.solve(torch.eye(len(y)) + W[:, None] * K, W * f + gradient)
        mean, selection = offset + cross @ gradient, gp.covar_module.anova_kernel.selection
        if selection.is_made:
            selection.profile[0] *= selection.widening
            K, cross = gp.covar_module(x).to_dense(), gp.covar_module(test, x).to_dense()
        explained = (cross * torch.linalg.solve(K + torch.diag(1 / W), cross.T).T).sum(1)
        variance = gp.covar_module(test, diag=True) - explained + selection.omitted.sum()
        return mean.numpy(), variance.sqrt().numpy()


def global_state():
    """Every random state and torch setting that a library could disturb."""
    return (
        random.getstate(),
        pickle.dumps(np.random.get_state()),
        torch.get_rng_state().tolist(),
        torch.get_default_dtype(),
        torch.get_num_threads(),
        torch.is_grad_enabled(),
    )
