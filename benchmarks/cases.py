"""The data sets of the benchmark, and the methods and seeds that each is run with."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from benchmarks import synthetic
from gp_harness.datasets import Cohort, load_diabetes130, load_support2, simulate

__all__ = ["CASES", "COHORTS", "SIMULATIONS", "STRESS", "load"]

_OURS = ("harness",)
_WITH_PEERS = (*_OURS, "xgboost", "xgboost-untuned", "lasso")
_WITH_VARIANTS = (*_WITH_PEERS, "harness-divide", "harness-no-tau", "harness-skim-fa")


@dataclass(frozen=True)
class Case:
    build: Callable[[int], Cohort]
    methods: tuple[str, ...]
    seeds: tuple[int, ...] = (0,)


def _simulation(setting: int, n: int, seed: int) -> Cohort:
    return simulate(setting, n, seed=seed)


SIMULATIONS = {
    f"sim{setting}-{n}": Case(partial(_simulation, setting, n), _WITH_VARIANTS, seeds=(0, 1, 2))
    for n in (5_000, 25_000)
    for setting in (1, 2, 3, 4)
}
COHORTS = {
    "diabetes130": Case(lambda seed: load_diabetes130(), (*_WITH_VARIANTS, "ebm")),
    "support2": Case(lambda seed: load_support2(), (*_WITH_VARIANTS, "ebm")),
}
STRESS = {
    "wide-labs": Case(synthetic.wide_labs, _WITH_PEERS),
    "rare": Case(synthetic.rare, _WITH_PEERS),
    "similar-groups": Case(synthetic.similar_groups, _WITH_PEERS),
    "case-study": Case(synthetic.case_study, _WITH_PEERS),
    "many-groups": Case(synthetic.many_groups, _OURS),
    "big-category": Case(synthetic.big_category, _OURS),
    "sim3-250000": Case(partial(_simulation, 3, 250_000), _OURS),
}
CASES = SIMULATIONS | COHORTS | STRESS


def load(name: str, seed: int = 0) -> Cohort:
    """Build a case. The two public cohorts have one fixed split, and ignore ``seed``."""
    if name not in CASES:
        raise ValueError(f"name must be one of {list(CASES)}, got {name!r}.")
    return CASES[name].build(seed)
