"""The trained prior, as the workers receive it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..inference import CoefficientTables, LaplaceBernoulliLikelihood
from ..inference.coefficients import portable_kernel
from ..inference.observations import Observations
from ..kernels import HarnessKernel
from ..operators import HarnessOperator
from .encoded import Encoded

__all__ = ["TrainedPrior"]


@dataclass(frozen=True, eq=False)
class TrainedPrior:
    """All that a fit needs besides the rows.

    Attributes:
        kernel: Frozen, in float32, on the CPU.
        offset: The logit of the base rate of all rows.
        design_effect: What every row's weight is divided by.
    """

    kernel: HarnessKernel
    offset: float
    design_effect: float

    def operator(self, x: Tensor) -> HarnessOperator:
        """The kernel on the rows `x`, all of whose groups it must know."""
        operator = self.kernel._operator(x, x)
        if len(operator.tree) > len(self.kernel._tree):
            raise ValueError(
                "X holds a group that it did not hold when it was first read. Keep its source unchanged "
                "during the fit, and seed any random step in it."
            )
        return operator

    def variances(self) -> Tensor:
        """The prior variance of each node's coefficients, `N x D`."""
        nobody = torch.zeros(0, self.kernel.num_dims, dtype=torch.float32, device="cpu")
        return self.operator(nobody).variances()

    def observe(self, rows: Encoded, which: slice = slice(None)) -> tuple[Tensor, Observations]:
        """Some rows' inputs, and their labels with the prior mean and the tempered weights."""
        x, y, weight = (torch.tensor(values[which], device="cpu") for values in (rows.x, rows.y, rows.weight))
        mean = torch.full_like(y, self.offset)
        observations = Observations(y > 0, mean, weight, LaplaceBernoulliLikelihood())
        return x, observations.tempered(self.design_effect)

    def tables(self, coefficients: Tensor, draws: Tensor | None = None) -> CoefficientTables:
        """The fitted model with these coefficients."""
        kernel = portable_kernel(self.kernel)
        return CoefficientTables(kernel, self.offset, self.kernel._terms(), coefficients.double(), draws)
