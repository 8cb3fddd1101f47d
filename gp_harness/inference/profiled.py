"""Newton's method for a family that profiles parameters out, as the Cox model does its baseline.

Those parameters follow the latent values, so the curvature is not the diagonal W but `H = W - C`, with C
the family's `coupling`. Steps with W alone reach the same mode, but can take thousands of rounds.
"""

from torch import Tensor

from ..operators import Design
from .iterative import LocalRows
from .observations import Observations


class ProfiledRows(LocalRows):
    """Rows whose family is profiled at each move, and whose `product` is with H. They give no draws."""

    def move_to(self, table: Tensor) -> float:
        departure = self.design.evaluate(table)
        rows = self.observations = self.observations.profiled(departure)
        self.alpha, self.curvature = rows.derivatives(departure)
        self._times = rows.hessian(departure)
        return float(rows.loss(departure))

    def product(self, table: Tensor) -> Tensor:
        return self.design.moments(self._times(self.design.evaluate(table)))


def rows_for_mode(design: Design, observations: Observations) -> LocalRows:
    """The rows on which the iterative solver finds the mode of any family."""
    return (ProfiledRows if observations.likelihood.profiles else LocalRows)(design, observations)
