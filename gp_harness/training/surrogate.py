"""The log evidence as a function of each coefficient's prior variance, from one fit.

If a coefficient's variance is multiplied by t and all others stay, the Laplace evidence changes by

    (theta^2 (t - 1) / (1 + g (t - 1)) - log(1 + g (t - 1))) / 2,

where theta is the coefficient in prior standard deviations and g is its degrees of freedom (Tipping and
Faul, 2003). Summing this over coefficients gives a function of all the variances that needs no rows and has
the evidence's gradient, with W held fixed.
"""

from typing import Any

from torch import Tensor
from torch.nn.functional import interpolate

REFINEMENT = 4  # curves are computed on a coarse grid and interpolated to one this much finer
_MOST_FREEDOM = 1 - 1e-4


def refine(curves: Tensor) -> Tensor:
    """Interpolate curves `G x U` between their evenly spaced points."""
    size = (curves.shape[1], REFINEMENT * (len(curves) - 1) + 1)
    return interpolate(curves.T[None, None], size, mode="bicubic", align_corners=True)[0, 0].T


class Surrogate:
    """That sum, over a table of coefficients.

    Args:
        square: `theta^2`.
        freedom: g if the terms were orthogonal, which is known exactly.
        overlap: The true g over that one, which is estimated; it is below one for correlated terms.
    """

    def __init__(self, square: Tensor, freedom: Tensor, overlap: Tensor) -> None:
        self.square, self.freedom, self.overlap = square, freedom.clamp(1e-30, _MOST_FREEDOM), overlap

    def __getitem__(self, index: Any) -> "Surrogate":
        return Surrogate(self.square[index], self.freedom[index], self.overlap[index])

    def evidence(self, factor: Tensor) -> Tensor:
        """Each coefficient's change in log evidence when the variances are multiplied by `factor`."""
        change = self.freedom * (factor - 1)
        return (self.square * (factor - 1) / (1 + change) - self.overlap * change.log1p()) / 2

    def degrees(self, factor: Tensor | float = 1.0) -> Tensor:
        """Each coefficient's degrees of freedom then."""
        return self.overlap * self.freedom * factor / (1 + self.freedom * (factor - 1))

    def together(self) -> "Surrogate":
        """The version for scaling all these variances at once, when correlated terms saturate together."""
        overlap = (self.degrees().sum() / self.freedom.sum()).clamp(max=1)
        freedom = 1 - overlap * (1 - self.freedom)
        return Surrogate(self.square, freedom, self.degrees() / freedom.clamp_min(1e-30))

    def rescale(self, index: Any, factor: Tensor) -> None:
        """Move to the point where the variances at `index` are multiplied by `factor`."""
        spread = 1 + self.freedom[index] * (factor - 1)
        self.square[index] *= factor / spread**2
        self.freedom[index] = (self.freedom[index] * factor / spread).clamp(1e-30, _MOST_FREEDOM)
