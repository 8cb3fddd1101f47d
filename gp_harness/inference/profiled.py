"""Newton's method for a family that profiles parameters out, as the Cox model does its baseline.

Those parameters follow the latent values, so the curvature is not the diagonal W but `H = W - C`, with C
the family's `coupling`. Steps with W alone reach the same mode, but slowly if a term is nearly constant.
"""

from torch import Tensor

from ..operators import Design
from .iterative import LocalRows
from .observations import Observations


class ProfiledRows(LocalRows):
    """Rows whose family profiles, with a `product` by H. They give no draws."""

    def move_to(self, table: Tensor) -> float:
        loss = super().move_to(table)
        self._times = self.observations.hessian(self.departure)
        return loss

    def product(self, table: Tensor) -> Tensor:
        return self.design.moments(self._times(self.design.evaluate(table)).to(table))


def rows_for_mode(design: Design, observations: Observations) -> LocalRows:
    """The rows on which the iterative solver finds the mode of any family."""
    return (ProfiledRows if observations.likelihood.profiles else LocalRows)(design, observations)
