"""The terms that might be in the model, and what is known of each."""

from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from . import constants as c

_KEY_BASE = 2**20  # above any number of functions


class Pool(IntEnum):
    """The kinds of effect. Those of a kind share a learned prior."""

    INTERCEPT = 0
    MAIN = 1
    MISSING = 2
    CUT = 3
    PAIR = 4
    SURFACE = 5
    TRIPLE = 6


def keys_of(factors: Tensor) -> Tensor:
    """A number for each row of `factors` (`T x 3`), which sorts them by their order first."""
    first, second, third = (factors + 1).T
    return (((factors >= 0).sum(1) * _KEY_BASE + first) * _KEY_BASE + second) * _KEY_BASE + third


@dataclass(frozen=True, eq=False)
class Candidates:
    """`T` terms, in the order of their keys: the intercept, one for each function, then products.

    Attributes:
        factors: Their functions, `T x 3`: ascending, then padded with -1.
        pool: Their `Pool`.
        active: Whether they are in the fit.
        score: What the rows say of a term's coefficient at the root, given the others. The log likelihood
            of a coefficient `b` is `score * b - information * b^2 / 2`.
        information: See `score`.
        overlap: The share of its curvature that other terms left it when it was last active; NaN if never.
        curvature: That curvature, the sum of W times its square.
        claim: Nats that a search found in it and the fit has yet to show.
        variance: Its prior variance at the root, and its departures' in each layer of groups: `T x layers`.
        pace: The share of a proposed step that each variance takes.
        step: The last step proposed for it.
        spread: Its departures' log evidence and degrees of freedom along the grid of variances, as they were
            when it was last active: `T x layers x 2 x G`. Terms that left the fit tell the prior how common
            it is not to vary.
        doubt: The posterior variance of its root coefficient, with the doubt about `variance` included.
    """

    factors: Tensor
    pool: Tensor
    active: Tensor
    score: Tensor
    information: Tensor
    overlap: Tensor
    curvature: Tensor
    claim: Tensor
    variance: Tensor
    pace: Tensor
    step: Tensor
    spread: Tensor
    doubt: Tensor

    @classmethod
    def new(cls, factors: Tensor, pool: Tensor | int, layers: int, claim: Tensor | float = 0.0) -> Self:
        """Terms of which nothing is known. `factors` is `T x k`, in any order within a row."""
        factors = pad(factors.sort(dim=1).values, (0, 3 - factors.shape[1]), value=-1)
        zero = torch.zeros(len(factors), dtype=torch.float32, device=factors.device)
        by_layer = zero[:, None].repeat(1, layers)
        return cls(
            factors=factors,
            pool=torch.zeros_like(factors[:, 0]) + pool,
            active=zero > 0,
            score=zero,
            information=zero,
            overlap=zero + torch.nan,
            curvature=zero,
            claim=(zero + claim).float(),
            variance=by_layer,
            pace=by_layer + c.FIRST_PACE,
            step=by_layer,
            spread=zero.new_zeros(len(zero), layers - 1, 2, c.LOG_VARIANCES[1] - c.LOG_VARIANCES[0] + 1),
            doubt=zero,
        )

    def __len__(self) -> int:
        return len(self.pool)

    def __getitem__(self, index: Tensor) -> Self:
        return type(self)(*(getattr(self, f.name)[index] for f in fields(self)))

    @property
    def keys(self) -> Tensor:
        return keys_of(self.factors)

    @property
    def order(self) -> Tensor:
        return (self.factors >= 0).sum(1)

    def with_terms(self, factors: Tensor, pool: Tensor | int, claim: Tensor | float = 0.0) -> Self:
        """These terms and more. One that is here already keeps its record, and the later pool of the two."""
        other = self.new(factors, pool, self.variance.shape[1], claim)
        both = type(self)(*(torch.cat([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self)))
        keys, place = both.keys.unique(return_inverse=True)
        first = torch.empty_like(keys).scatter_reduce_(
            0, place, torch.arange(len(place), device=place.device), "amin", include_self=False
        )
        merged = both[first]
        return replace(
            merged,
            pool=merged.pool.scatter_reduce(0, place, both.pool, "amax"),
            claim=merged.claim.scatter_reduce(0, place, both.claim, "amax"),
        )


@dataclass(frozen=True, eq=False)
class Keyed:
    """A table (`N x D`) with the ascending keys of its terms, so that it outlives a change of terms."""

    keys: Tensor
    values: Tensor

    def at(self, keys: Tensor) -> Tensor:
        """Its columns for these keys; zero for those that it lacks."""
        place = torch.searchsorted(self.keys, keys).clamp_max(len(self.keys) - 1)
        return self.values.index_select(1, place) * (self.keys[place] == keys)
