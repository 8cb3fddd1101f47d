"""The terms that an apparent effect could be borrowed from.

Training shrinks a true term, or drops it for a correlated one. What is left of it then shows in its
neighbours' scores. So promising terms are tested again, with their rivals free to take any size.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations, compress

import torch
from torch import Tensor

from . import constants as c
from .library import Factors, Library
from .nuisance import Prior
from .scores import Results
from .tails import q_values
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


def _flat(working: Working, sources: Mapping[Factors, float], pool: Sequence[Factors]) -> Prior:
    """Those of the `pool` that are most correlated with the sources, the surest sources' first."""
    library = working.library
    if not sources or not pool:
        return Prior(library.as_tensor([]), working.weight[:0])
    overlap = _overlap(library, list(sources), pool)
    overlap *= overlap >= overlap.topk(min(len(pool), c.RIVALS_EACH + 1))[0][:, -1:]
    priority = (overlap * overlap.new_tensor(list(sources.values()))[:, None]).amax(0)
    room = min(max(int(c.RIVAL_DEGREES * working.rows), c.RIVAL_RANGE[0]), c.RIVAL_RANGE[1])
    chosen = priority.argsort(descending=True, stable=True)[: min(room, int((priority > 0).sum()))]
    return Prior(library.as_tensor(pool)[chosen], working.weight.new_full((len(chosen),), c.RIVAL_VARIANCE))


def _apparent(results: Results) -> dict[Factors, float]:
    """The functions that carry the apparent effects, with their squared z-scores."""
    scores: dict[Factors, float] = {}
    for kind in dict.fromkeys(hypothesis.kind for hypothesis in results):
        own = [hypothesis for hypothesis in results if hypothesis.kind == kind]
        for hypothesis in compress(own, q_values([results[h][0] for h in own]) <= c.SOURCE_RATE):
            scores.update(zip(hypothesis.tested, results[hypothesis][1], strict=True))
    return {factors: square for factors, square in scores.items() if square > c.SOURCE_SCORE}


def rivals(working: Working, results: Results) -> tuple[Prior, Prior]:
    """What to free when main effects are tested again, and what to free besides for products.

    Products of correlated columns can mimic any main effect, so a main effect has only those as rivals that
    seem to have an effect beyond the main ones.
    """
    library = working.library
    effects = {h: result for h, result in results.items() if h.kind != "cluster"}
    scores = _apparent(effects)
    surest = sorted(scores, key=scores.__getitem__, reverse=True)[: c.MOST_SOURCES]
    sources = {factors: min(scores[factors], _MOST_SCORE) for factors in surest}
    joint = {factors: score for factors, score in sources.items() if len(factors) > 1}
    mains: list[Factors] = [(f,) for own in (*library.own, *library.cuts) for f in own]
    others = {f for hypothesis in effects for f in hypothesis.tested} | _variants(library, list(joint), mains)
    products = sorted({tuple(sorted(factors)) for factors in others if len(factors) > 1})
    for_mains = _flat(working, sources, mains) | _flat(working, joint, list(joint))
    return for_mains, _flat(working, joint, products)
