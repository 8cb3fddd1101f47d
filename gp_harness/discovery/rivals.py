"""The terms that an apparent effect could be borrowed from.

Training shrinks a true term, or drops it for a correlated one. What is left of it then shows in its
neighbours' scores. So promising terms are tested again, with their rivals free to take any size.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations

import torch
from torch import Tensor

from . import constants as c
from .library import Factors, Library
from .nuisance import Prior
from .scores import Hypothesis
from .working import Working

_MOST_SCORE = 25.0  # beyond this an effect is no surer, and must not take all the room for rivals


def _overlap(library: Library, sources: Sequence[Factors], others: Sequence[Factors]) -> Tensor:
    """The squared correlation of each source with each of the others, or zero if that is small."""
    left = library.directions(library.as_tensor(sources))
    parts = library.as_tensor(others).split(max(1, c.WORK_VALUES // left.shape[1]))
    overlap = torch.cat([left @ library.directions(part).T for part in parts], dim=1).square()
    return overlap * (overlap > c.RIVAL_OVERLAP)


def _variants(library: Library, sources: Sequence[Factors], mains: Sequence[Factors]) -> set[Factors]:
    """Each product with one factor dropped, or swapped for a correlated function of another column."""
    products = [source for source in sources if len(source) > 1]
    factors, column = sorted({f for source in products for f in source}), library.functions.column.tolist()
    if not factors:
        return set()
    overlap, best = _overlap(library, [(f,) for f in factors], mains).topk(min(len(mains), c.SWAPS_EACH + 1))
    swaps = {
        f: [mains[i][0] for i, value in zip(places, values, strict=True) if value > 0]
        for f, places, values in zip(factors, best.tolist(), overlap.tolist(), strict=True)
    }
    found = set()
    for source in products:
        for rest in combinations(source, len(source) - 1):
            (dropped,) = set(source) - set(rest)
            found.add(rest)
            found.update((*rest, f) for f in swaps[dropped] if column[f] not in {column[g] for g in rest})
    return found


def rivals(working: Working, results: Mapping[Hypothesis, tuple[float, list[float]]]) -> Prior:
    """The functions that seem to have an effect, and those most correlated with them, under a flat prior."""
    library = working.library
    scores = {
        factors: min(square, _MOST_SCORE)
        for hypothesis, (p, squares) in results.items()
        if p <= c.PROMISING and hypothesis.kind != "cluster"
        for factors, square in zip(hypothesis.tested, squares, strict=True)
        if square > c.SOURCE_SCORE
    }
    sources = sorted(scores, key=scores.__getitem__, reverse=True)[: c.MOST_SOURCES]
    if not sources:
        return Prior(library.as_tensor([]), working.weight[:0])
    mains: list[Factors] = [
        (f,) for own, cuts in zip(library.own, library.cuts, strict=True) for f in own + cuts
    ]
    tested = {
        factors for hypothesis in results if hypothesis.kind != "cluster" for factors in hypothesis.tested
    }
    products = sorted({tuple(sorted(f)) for f in tested | _variants(library, sources, mains) if len(f) > 1})
    priorities = []
    for pool in filter(None, (mains, products)):
        overlap = _overlap(library, sources, pool)
        near = overlap >= overlap.topk(min(len(pool), c.RIVALS_EACH + 1))[0][:, -1:]
        priorities.append(
            (overlap * near * overlap.new_tensor([scores[s] for s in sources])[:, None]).amax(0)
        )
    priority = torch.cat(priorities)
    room = min(
        max(int(c.RIVAL_DEGREES * working.rows), c.RIVAL_RANGE[0]),
        c.RIVAL_RANGE[1],
        int((priority > 0).sum()),
    )
    chosen = library.as_tensor(mains + products)[priority.argsort(descending=True, stable=True)[:room]]
    return Prior(chosen, working.weight.new_full((room,), c.RIVAL_VARIANCE))
