"""What training starts from, what it carries from round to round, and what one fit tells it."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..inference.observations import Observations
from ..operators import Terms, Tiling, Tree
from ..operators.terms import sorted_columns
from . import constants as c
from .candidates import Candidates, Keyed, Pool, keys_of
from .functions import Functions, of_factors


@dataclass(frozen=True, eq=False)
class Problem:
    """The `n` rows of a round, and what the kernel allows.

    Attributes:
        x: The covariates, `p x n`.
        observations: Their targets, prior means and weights.
        subject: Their subjects, coded from 0, or None.
        tree: The groups.
        node: Their nodes, `n x K`.
        scale: The size of a large effect on the latent value.
        allowed: Whether each column may act at orders one, two and three: `p x 3`.
        max_steps: Of Newton's method.
    """

    x: Tensor
    observations: Observations
    subject: Tensor | None
    tree: Tree
    node: Tensor
    scale: float
    allowed: Tensor
    max_steps: int

    @cached_property
    def tiling(self) -> Tiling:
        return Tiling(self.node, len(self.tree))


@dataclass(frozen=True, eq=False)
class State:
    """All that one round hands to the next. Variances and coefficients are in units of `Problem.scale`.

    Attributes:
        functions: The basis functions.
        candidates: The terms, with their variances.
        private: The variance that single groups add to the terms of the last fit.
        coefficients: The last fit's mode.
        shape_prior: For each layer and pool, the counts of effects of each scatter and shape.
        design_effect: What the rows' weights are divided by.
    """

    functions: Functions
    candidates: Candidates
    private: Keyed
    coefficients: Keyed
    shape_prior: Tensor
    design_effect: float = 1.0

    @cached_property
    def columns(self) -> Tensor:
        """Each candidate's columns, `T x 3`."""
        return sorted_columns(self.functions.column, self.candidates.factors)

    @cached_property
    def effect(self) -> Tensor:
        """Each candidate's effect, from 0: the terms of one pool and the same columns share a variance."""
        has_cut = of_factors(self.functions.is_cut, self.candidates.factors, False).any(1)
        place = keys_of(self.columns).unique(return_inverse=True)[1]
        return ((place * len(Pool) + self.candidates.pool) * 2 + has_cut).unique(return_inverse=True)[1]

    @cached_property
    def square(self) -> Tensor:
        """Each candidate's mean square, if the columns are independent."""
        return of_factors(self.functions.square, self.candidates.factors, 1.0).prod(1)

    @cached_property
    def active(self) -> Tensor:
        """The `D` candidates in the fit."""
        return self.candidates.active.nonzero()[:, 0]

    def terms(self) -> Terms:
        """The active terms as the columns of a table."""
        factors = self.candidates.factors[self.active[1:]]
        is_main = factors[:, 1] < 0
        functions, products = factors[is_main, 0], factors[~is_main]
        places = torch.where(products < 0, -1, torch.searchsorted(functions, products))
        return Terms(functions, self.functions.column[functions], functions[:0], places)

    def variances(self, tree: Tree) -> Tensor:
        """The prior variances of the active terms at each node, `N x D`."""
        keys = keys_of(self.candidates.factors[self.active])
        table = self.candidates.variance[self.active].T[tree.layer] + self.private.at(keys)
        table[0, 0] = c.INTERCEPT_VARIANCE
        return table


@dataclass(frozen=True, eq=False)
class Fit:
    """The mode at a state's variances, and what the rows say there of each coefficient, given the others.

    Attributes:
        keys: The `D` terms'.
        coefficients: The mode, `N x D`.
        score: As in `Candidates`, at every node: `N x D`.
        information: Likewise.
        curvature: The sum of W times each squared term over the rows at or below each node, `N x D`.
        departure: Each row's latent value less its prior mean, in the family's own units: `n`.
        residual: The log likelihood's gradient, `n`.
        weight: W, `n`.
        degrees: The degrees of freedom of each term, `D`.
        loss: The mean negative log likelihood.
    """

    keys: Tensor
    coefficients: Tensor
    score: Tensor
    information: Tensor
    curvature: Tensor
    departure: Tensor
    residual: Tensor
    weight: Tensor
    degrees: Tensor
    loss: float

    @cached_property
    def worth(self) -> Tensor:
        """The nats that each coefficient would be worth if the terms were orthogonal, `N x D`."""
        worth = self.curvature * self.coefficients**2 / 2
        worth[0, 0] = 0
        return worth
