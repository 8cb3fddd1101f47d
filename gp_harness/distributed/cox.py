"""The partial likelihood on a cluster. Its risk sets span the shards, so each step takes two passes."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from ..likelihoods.event_times import last_place
from .rows import ClusterRows, Moved

__all__ = ["CoxRows"]


def _change_at_risk(shard: Moved, table: Tensor) -> Tensor:
    """The derivative of the shard's risk sets in the direction of `table`."""
    along = replace(shard.rows, weight=shard.rows.weight * shard.design.evaluate(table))
    return along.statistics(shard.departure)[-1]


def _product(shard: Moved, table: Tensor, fall: Tensor) -> Tensor:
    rows, likelihood = shard.rows, shard.rows.likelihood
    hazard = rows.weight * (rows.mean + shard.departure).double().exp()
    coupled = (hazard * fall[last_place(likelihood.times, rows.target)]).to(table)
    return shard.design.moments(shard.fixed.curvature * shard.design.evaluate(table) - coupled)


class CoxRows(ClusterRows):
    """Rows whose baseline follows each move, and whose `product` allows for that, as `ProfiledRows`' does."""

    def move_to(self, table: Tensor) -> float:
        self.adopt(self.prior.updated(self.statistics(table), 0))
        return self._loss()

    def product(self, table: Tensor) -> Tensor:
        baseline: Any = self.prior.likelihood
        growth = self._sum(_change_at_risk, table)[0] * self.prior.design_effect / baseline.at_risk
        return self._sum(_product, table, (baseline.events / baseline.at_risk * growth).cumsum(0))[0]
