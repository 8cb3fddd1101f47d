"""The data sets of the benchmark, and the methods and seeds that each is run with."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from benchmarks import suite, synthetic, truths
from gp_harness.datasets import Cohort, load_diabetes130, load_support2, simulate

_OURS = ("harness",)
_WITH_PEERS = (*_OURS, "xgboost", "xgboost-untuned", "lasso")
_WITH_VARIANTS = (*_WITH_PEERS, "harness-divide", "harness-no-tau", "harness-skim-fa")
_FOR_BINARY = (*_OURS, "xgboost", "catboost", "splines")
_FOR_OTHERS = (*_OURS, "harness-classifier", "xgboost", "splines")
_FOR_COHORTS = (*_WITH_VARIANTS, "ebm", "harness-gpytorch")
_THREE, _FOUR = (0, 1, 2), (0, 1, 2, 3)
OTHER_TASKS = ("survival", "regression", "count")
FEW_ROWS, MANY_ROWS = 4_000, 40_000


@dataclass(frozen=True)
class Case:
    """``build`` takes one of ``seeds``: a simulation's seed, or a real table's fold.

    ``options`` gives the estimator's arguments for a seed. With ``memory`` each fit has a new process, so
    that its peak is its own. With ``keep`` the predictions are cached beside the scores. With
    ``intervals`` our prediction intervals are scored.
    """

    build: Callable[[int], Cohort]
    methods: tuple[str, ...]
    seeds: tuple[int, ...] = (0,)
    task: str = "binary"
    options: Callable[[int], dict[str, Any]] = field(default=lambda seed: {})
    memory: bool = False
    keep: bool = False
    intervals: bool = False


def _simulation(setting: int, n: int, seed: int) -> Cohort:
    return simulate(setting, n, seed=seed)


def _table(name: str, entry: dict[str, Any]) -> Case:
    binary = entry["task"] == "binary"
    methods = _FOR_BINARY + ("gpboost",) * bool(entry["groups"]) if binary else _FOR_OTHERS
    methods += ("harness-gpytorch",) * (name == "nhanes_sbp")
    folds = suite.tested_folds(entry["rows"])
    return Case(
        partial(suite.load_table, name),
        methods,
        folds,
        entry["task"],
        keep=binary,
        intervals=entry["task"] == "regression",
    )


def _truth(shape: Callable[..., truths.Truth], *more: str, **options: Any) -> Case:
    methods = (*_OURS, *more, "xgboost")
    return Case(partial(truths.draw, shape, 10_000), methods, _THREE, options=lambda seed: options)


def _by_group(task: str, n: int, methods: tuple[str, ...], seeds: tuple[int, ...] = (0,)) -> Case:
    return Case(
        partial(truths.draw, truths.by_group, n, task=task),
        methods,
        seeds,
        task,
        intervals=task == "regression" and n == FEW_ROWS,
    )


def _shuffled(cohort: Cohort, seed: int) -> Cohort:
    """The training rows in another order. The rest stay where they are."""
    order, train = np.arange(len(cohort)), np.flatnonzero(cohort.split == "train")
    order[train] = np.random.default_rng(seed).permutation(train)
    subjects = None if cohort.subjects is None else cohort.subjects.iloc[order]
    X, y, split = cohort.X.iloc[order], cohort.y.iloc[order], cohort.split.iloc[order]
    return replace(cohort, X=X, y=y, subjects=subjects, split=split)


def _repeats(name: str, build: Callable[[int], Cohort]) -> dict[str, Case]:
    same = Case(lambda seed: build(0), _OURS, _FOUR, keep=True)
    return {
        f"{name}-seeds": replace(same, options=lambda seed: {"random_state": seed}),
        f"{name}-orders": replace(same, build=lambda seed: _shuffled(build(0), seed)),
    }


SIMULATIONS = {
    f"sim{setting}-{n}": Case(partial(_simulation, setting, n), _WITH_VARIANTS, _THREE, memory=True)
    for n in (5_000, 25_000)
    for setting in (1, 2, 3, 4)
}
COHORTS = {
    "diabetes130": Case(lambda seed: load_diabetes130(), _FOR_COHORTS, memory=True),
    "support2": Case(
        lambda seed: load_support2(),
        (*_FOR_COHORTS, "catboost", "splines", "gpboost"),
        memory=True,
        keep=True,
    ),
}
STRESS = {
    "wide-labs": Case(synthetic.wide_labs, _WITH_PEERS, memory=True),
    "rare": Case(synthetic.rare, _WITH_PEERS, memory=True),
    "similar-groups": Case(synthetic.similar_groups, _WITH_PEERS, memory=True),
    "case-study": Case(synthetic.case_study, _WITH_PEERS, memory=True),
    "many-groups": Case(synthetic.many_groups, _OURS, memory=True),
    "big-category": Case(synthetic.big_category, _OURS, memory=True),
    "sim3-250000": Case(partial(_simulation, 3, 250_000), _OURS, memory=True),
}
_SUITE = {name: _table(name, entry) for name, entry in sorted(suite.read_index().items())}
BINARY = {name: case for name, case in _SUITE.items() if case.task == "binary"}
BINARY["support2"] = COHORTS["support2"]
OUTCOMES = {name: case for task in OTHER_TASKS for name, case in _SUITE.items() if case.task == task}
TRUTHS = {
    "thresholds": _truth(truths.thresholds),
    "surface": _truth(truths.surface),
    "triples": _truth(truths.triples, "harness-order3"),
    "private": _truth(truths.private),
    "crossed": _truth(truths.crossed, crossed_columns=["diagnosis"]),
    "wide": Case(partial(truths.draw, truths.wide, 500, n_test=4_000), (*_OURS, "lasso"), tuple(range(8))),
}
GROUPED = {f"{task}-{FEW_ROWS}": _by_group(task, FEW_ROWS, _FOR_OTHERS, _THREE) for task in OTHER_TASKS}
GROWTH = {f"{task}-{MANY_ROWS}": _by_group(task, MANY_ROWS, _OURS) for task in OTHER_TASKS}
SLOPES = {f"slope{k}": Case(partial(_simulation, k, 5_000), _OURS, tuple(range(20))) for k in (1, 2, 3, 4)}
STABILITY = _repeats("support2", COHORTS["support2"].build)
if "rhc" in _SUITE:
    STABILITY |= _repeats("rhc", _SUITE["rhc"].build)

SETS = {
    "binary": BINARY,
    "cohorts": COHORTS,
    "outcomes": OUTCOMES,
    "truths": TRUTHS,
    "grouped": GROUPED,
    "growth": GROWTH,
    "stability": STABILITY,
    "slopes": SLOPES,
    "simulations": SIMULATIONS,
    "stress": STRESS,
}
CASES = {name: case for cases in SETS.values() for name, case in cases.items()}
