"""Which main effects, products and clusters are tested."""

import math
from collections.abc import Sequence
from itertools import combinations

import torch

from ..bases.statistics import Role
from ..operators.terms import sorted_columns
from ..training.constants import MOST_FOUND
from . import constants as c
from .library import Library
from .scores import Hypothesis
from .working import Working


def mains(library: Library) -> list[Hypothesis]:
    """Every column that is not constant."""
    return [
        Hypothesis("main", (j,), [(f,) for f in own + cuts])
        for j, (own, cuts) in enumerate(zip(library.own, library.cuts, strict=True))
        if own
    ]


def _product(library: Library, kind: str, columns: Sequence[int]) -> Hypothesis:
    return Hypothesis(kind, tuple(columns), library.grid(columns)[: c.MOST_TESTED])


def _found(working: Working, order: int) -> list[tuple[int, ...]]:
    """The sets of `order` columns that the model has products of, those with the most variance first."""
    library, sizes = working.library, dict[tuple[int, ...], float]()
    is_own = (working.factors >= 0).sum(1) == order
    columns = sorted_columns(library.functions.column, working.factors[is_own])[:, :order]
    for key, variance in zip(
        map(tuple, columns.tolist()), working.variances[0, is_own].tolist(), strict=True
    ):
        sizes[key] = sizes.get(key, 0.0) + variance
    found = sorted(sizes, key=sizes.__getitem__, reverse=True)
    return [key for key in found if all(library.pairable[j] for j in key)]


def charges(planned: int, found: int, possible: int) -> tuple[float, float]:
    """Factors on the p-values of terms chosen without their own scores, and of those found by a search.

    With them, Benjamini-Hochberg over the listed terms is the weighted procedure over all `possible` ones.
    """
    if planned == possible or not planned + found:
        return 1.0, 1.0
    share = 1 / (1 + c.FOUND_SHARE) if planned else 0.0
    if planned >= share * possible:
        return possible / (planned + found), possible / (planned + found)
    listed = planned + found
    return max(1, planned * (1 + c.FOUND_SHARE) / listed), (possible - planned) / (1 - share) / listed


def pairs(working: Working, ranked: Sequence[int]) -> dict[Hypothesis, float]:
    """All pairs of the first of the `ranked` columns, and others that training found, with their charges."""
    library, allowed = working.library, working.allowed[:, 1].tolist()
    ranked = [j for j in ranked if allowed[j]]
    room, width = min(c.PAIR_FUNCTIONS, c.PAIR_VALUES / len(working.weight)), 0
    chosen: list[int] = []
    for j in ranked:
        room -= width * len(library.pairable[j])
        if room < 0 and len(chosen) >= c.LEAST_PAIRED:
            break
        chosen.append(j)
        width += len(library.pairable[j])
    planned = list(combinations(sorted(chosen), 2))
    found = [pair for pair in _found(working, 2) if not set(pair) <= set(chosen)][:MOST_FOUND]
    usual, searched = charges(len(planned), len(found), math.comb(len(ranked), 2))
    return {_product(library, "pair", pair): usual for pair in planned} | {
        _product(library, "pair", pair): searched for pair in found
    }


def triples(working: Working) -> dict[Hypothesis, float]:
    """The triples that training found, each charged for a search of all."""
    library, found = working.library, _found(working, 3)[:MOST_FOUND]
    columns = sum(
        bool(own) and ok for own, ok in zip(library.own, working.allowed[:, 2].tolist(), strict=True)
    )
    charge = charges(0, len(found), math.comb(columns, 3))[1]
    return {_product(library, "triple", triple): charge for triple in found}


def clusters(library: Library) -> list[Hypothesis]:
    """Disjoint sets of correlated columns: in turn, the column with the most neighbours, and those."""
    role = library.functions.role.tolist()
    functions = [f for own in library.leading(1) for f in own if role[f] != Role.MISSING]
    if not functions:
        return []
    factors = library.as_tensor([(f,) for f in functions])
    directions, column = library.directions(factors), library.functions.column[factors[:, 0]]
    neighbours: list[set[int]] = [set() for _ in range(library.columns)]
    for part in torch.arange(len(functions), device=column.device).split(
        max(1, c.WORK_VALUES // len(functions))
    ):
        first, second = ((directions[part] @ directions.T).abs() > c.CLUSTER_CORRELATION).nonzero().T
        for i, j in zip(column[part[first]].tolist(), column[second].tolist(), strict=True):
            neighbours[i].add(j)
    left, found = {j for j, near in enumerate(neighbours) if len(near) > 1}, []
    while left:
        centre = max(sorted(left), key=lambda j: len(neighbours[j] & left))
        members = sorted(neighbours[centre] & left)
        if len(members) < 2:
            break
        left -= set(members)
        tested = sorted((place, f) for j in members for place, f in enumerate(library.own[j]))
        found.append(Hypothesis("cluster", tuple(members), [(f,) for _, f in tested[: c.MOST_TESTED]]))
    return found
