"""One round of updates to the prior variances, on the surrogate of the evidence."""

from typing import Any

import torch
from torch import Tensor

from ..bases.statistics import Role
from ..operators import Terms
from .model import NUM_FUNCTIONS
from .pooling import Damping, matching_point, pooled_posterior
from .scales import LEAST_VARIANCE, USUAL_HETEROGENEITY, Scales
from .surrogate import REFINEMENT, Surrogate, refine

_WIDTHS = (0.3, 0.6, 1.0, 1.4)  # of the slab, in log variance
_SPIKES = (0.0, 0.1, 0.3, 0.5, 0.7, 0.85, 0.95)
# How variance may spread along a column's smooth functions: its peak, and its decay on either side.
_SHAPES = (*((0, rate) for rate in (0.15, 0.35, 0.7, 1.2, 2, 4, 10)), (1, 1.5), (1, 6), (3, 0.7))
_SCATTERS = (0.5, 2.0)  # of a smooth function's log variance about its column's shape
_SHAPE_COUNT = 0.5  # the Dirichlet prior's count for each shape and scatter
_LOG_VARIANCES = (-19, 4)
_HETEROGENEITY_WIDTH = 2.0  # of the prior on the log of a group's variance over the root's
_PAIR_SWEEPS = 6
_ALL, _GROUPS = slice(None), slice(1, None)


class Updater:
    """Moves `scales` towards their posterior, one kind at a time, and remembers what earlier rounds found."""

    def __init__(self, scales: Scales) -> None:
        self.scales, self.damp = scales, Damping()
        bases, like, p = scales.bases, scales.main, len(scales.pair)
        self.smooth, missing = bases.role == Role.SMOOTH, bases.role == Role.MISSING
        # A column's values and its missingness are judged apart, each among its own kind.
        self.unit = bases.column + p * missing
        self.pools = [
            pool for pool in (self.unit[~missing].unique(), self.unit[missing].unique()) if len(pool)
        ]
        ranks = self._grid(0, NUM_FUNCTIONS - 1)
        shapes = torch.log_softmax(
            torch.stack([-rate * (ranks - peak).abs() for peak, rate in _SHAPES]), dim=1
        )
        self.shapes = shapes[:, bases.rank * self.smooth] * self.smooth  # S x F
        self.shape_prior = like.new_ones(len(_SCATTERS) * len(_SHAPES))
        self.sizes = torch.cat([like.new_full((1,), _LOG_VARIANCES[0]), self._grid(-11, 3, 2)])
        # Closed columns keep their last evidence: it is what tells the prior how common they are.
        self.evidence = like.new_zeros(2 * p, len(self.shape_prior), len(self.sizes))

    def _grid(self, low: int, high: int, per_unit: int = 1) -> Tensor:
        like = self.scales.main
        return torch.linspace(low, high, (high - low) * per_unit + 1, dtype=like.dtype, device=like.device)

    def __call__(self, surrogate: Surrogate, terms: Terms) -> None:
        self.surrogate, self.terms = surrogate, terms
        self.orders = (slice(1), slice(1, 1 + len(terms.functions)), slice(1 + len(terms.functions), None))
        if len(self.scales.tree) > 1:
            self._groups()
        if len(terms.functions):
            self._mains()
        if terms.pairs.numel():
            self._pairs()

    def _shared(
        self, name: str, index: Any, offset: Tensor | float, width: float, power: Tensor | float = 1.0
    ) -> Tensor:
        """The factor for a scale that the coefficients at `index` share, each to its `power`.

        The scale's log is `offset` from the centre of a normal prior of this `width`.
        """
        part = self.surrogate[index].together()
        evidence = refine(
            torch.stack([part.evidence((step * power).exp()).sum()[None] for step in self._grid(-2, 2, 2)])
        )[:, 0]
        steps = self._grid(-2, 2, 2 * REFINEMENT)
        step = self.damp(name, steps[(evidence - ((steps + offset) / width) ** 2 / 2).argmax()])
        self.surrogate.rescale(index, (step * power).exp())
        return step.exp()

    def _groups(self) -> None:
        """How far groups depart from the root at each order, at each level, and each on its own."""
        scales, tree = self.scales, self.scales.tree
        for q, terms in enumerate(self.orders[: 3 if self.terms.pairs.numel() else 2]):
            centre = scales.by_order[1] if q == 2 else USUAL_HETEROGENEITY
            scales.by_order[q] *= self._shared(
                f"order {q}", (_GROUPS, terms), (scales.by_order[q] / centre).log(), _HETEROGENEITY_WIDTH
            )
        if len(self.terms.functions):  # what the groups share, against their departures
            for q in (1, 2) if self.terms.pairs.numel() else (1,):
                centre = scales.by_order[1] if q == 2 else USUAL_HETEROGENEITY
                factor = self._shared(
                    f"root {q}",
                    (slice(1), self.orders[q]),
                    -(scales.by_order[q] / centre).log(),
                    _HETEROGENEITY_WIDTH,
                )
                scales.by_order[q] /= factor
                if q == 1:
                    scales.main *= factor
                else:
                    scales.pair *= factor.sqrt()
        coarse, grid = self._grid(-3, 3), self._grid(-3, 3, REFINEMENT)
        for depth, (nodes, _) in enumerate(tree.levels):
            centre = scales.node[nodes].log().mean()
            if len(tree.levels) > 1:
                factor = self._shared(f"level {depth}", nodes, centre, 1.5)
                scales.node[nodes] *= factor
                centre = centre + factor.log()
            part, offset = self.surrogate[nodes], scales.node[nodes].log() - centre
            evidence = refine(
                torch.stack([part.evidence((v - offset).exp()[:, None]).sum(1) for v in coarse])
            ).T
            mean = pooled_posterior(evidence, grid, grid.new_zeros(1), (0.1, 0.4, 0.8, 1.4), (0.0,)) @ grid
            factor = self.damp(f"nodes {depth}", mean - mean.mean() - offset).exp()
            scales.node[nodes] *= factor
            self.surrogate.rescale(nodes, factor[:, None])

    def _mains(self) -> None:
        """Each column's posterior over the size and the shape of its main effect."""
        functions, part = self.terms.functions, self.surrogate[:, self.orders[1]]
        current, unit = self.scales.main[functions].clamp_min(LEAST_VARIANCE), self.unit[functions]
        factors = [v.exp() / current for v in self._grid(*_LOG_VARIANCES)]
        evidence = refine(torch.stack([part.evidence(factor).sum(0) for factor in factors]))
        degrees = refine(
            torch.stack([part.degrees(factor).sum(0) for factor in factors]).clamp_min(1e-30).log()
        ).exp()
        grid = self._grid(*_LOG_VARIANCES, REFINEMENT)
        # A smooth function's own variance scatters about its column's shape, by one of a few amounts.
        top, smooth = evidence.amax(0), self.smooth[functions]
        likelihood = (evidence - top).double().exp().clamp_min(1e-250)
        distance = (grid[:, None] - grid) / grid.new_tensor(_SCATTERS)[:, None, None]
        scatter = torch.softmax(-(distance**2) / 2, dim=-1).double()
        marginal = scatter @ likelihood
        expected = torch.where(smooth, (scatter @ (likelihood * degrees) / marginal).to(top), degrees)
        evidence = torch.where(smooth, marginal.log().to(top) + top, evidence)
        places = (self.sizes[:, None] + self.shapes[:, None, functions] - grid[0]) * REFINEMENT
        places = places.round().clamp(0, len(grid) - 1).long().flatten(0, 1).expand(len(scatter), -1, -1)
        evidence, expected = (table.gather(1, places).flatten(0, 1) for table in (evidence, expected))
        self.evidence[unit] = 0
        self.evidence.flatten(1).index_add_(0, unit, evidence.T)

        joint = self.evidence + self.shape_prior.log()[:, None]
        posterior, centres = torch.softmax(joint, dim=1), self._grid(-11, 1, 2)
        for pool in self.pools:
            sizes = pooled_posterior(joint[pool].logsumexp(1), self.sizes, centres, _WIDTHS, _SPIKES)
            posterior[pool] *= sizes[:, None]
        counts = posterior[unit[self.smooth[functions]].unique(), :, 1:].sum((0, 2)).view(len(scatter), -1)
        self.shape_prior = torch.outer(counts.sum(1) + _SHAPE_COUNT, counts.sum(0) + _SHAPE_COUNT).flatten()

        target = (posterior[unit].flatten(1).T * expected).sum(0)
        step = torch.zeros_like(self.scales.main)
        step[functions] = (matching_point(degrees, target, grid) - current.log()).clamp(-6, 3)
        new = (current * self.damp("mains", step)[functions].exp()).clamp_min(LEAST_VARIANCE)
        self.surrogate.rescale((_ALL, self.orders[1]), new / current)
        self.scales.main[functions] = new

    def _pairs(self) -> None:
        """The pairs' common scale and curvature, and each column's factor."""
        scales, terms, index = self.scales, self.terms, (_ALL, self.orders[2])
        scales.pair *= self._shared("pairs", index, 0.0, 3.0).sqrt()

        functions = terms.functions[terms.paired]
        second = self.smooth[functions] & (scales.bases.rank[functions] > 0)
        if second.any():
            power = second[terms.pairs].sum(0).to(scales.main)
            curved = (
                scales.curved * self._shared("curved", index, (4 * scales.curved).log(), 2.0, power)
            ).clamp(1e-3, 0.99)
            scales.pair[scales.bases.column[functions[second]]] *= (1 + curved) / (1 + scales.curved)
            scales.curved = curved

        # Each pair of columns' curves along the log of a factor on its variance.
        columns, ends = terms.columns[self.orders[2]].unique(return_inverse=True)
        edges, edge = ends.unique(dim=0, return_inverse=True)
        part, reach = self.surrogate[index], 8

        def curves(values: list[Tensor]) -> Tensor:
            stacked = torch.stack(values)
            return stacked.new_zeros(len(stacked), len(edges)).index_add(1, edge, stacked)

        factors = self._grid(-reach, reach).exp()
        evidence = refine(curves([part.evidence(factor).sum(0) for factor in factors]))
        degrees = refine(
            curves([part.degrees(factor).sum(0) for factor in factors]).clamp_min(1e-30).log()
        ).exp()

        def at(table: Tensor, steps: Tensor) -> Tensor:
            place = ((steps + reach) * REFINEMENT).clamp(0, len(table) - 1.001)
            return torch.lerp(table.gather(0, place.long()), table.gather(0, place.long() + 1), place.frac())

        offset = (scales.pair[columns] / scales.heredity()[columns]).log()
        offset = offset - offset.median()
        grid, moved = self._grid(-7, 7, REFINEMENT), torch.zeros_like(offset)
        for _ in range(_PAIR_SWEEPS):  # both ends of a pair move at once, so each goes half way
            own = grid[:, None] - offset
            totals = []
            for table in (evidence, degrees):
                total = torch.zeros_like(own)
                for end, other in (edges.T, edges.T.flip(0)):
                    total.index_add_(1, end, at(table, own[:, end] + moved[other]))
                totals.append(total)
            posterior = pooled_posterior(totals[0].T, grid, self._grid(-3, 3, 2), _WIDTHS, (0.0, 0.3, 0.6))
            target = matching_point(totals[1], (posterior.T * totals[1]).sum(0), grid) - offset
            moved = ((moved + target) / 2).clamp(-3, 3)
        step = torch.zeros_like(scales.pair).index_copy(0, columns, moved)
        step = self.damp("pair columns", step)
        scales.pair *= step.exp()
        self.surrogate.rescale(index, step[terms.columns[self.orders[2]]].sum(1).exp())
