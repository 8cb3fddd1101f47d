"""The kernel's hyperparameters as plain variances, which is how evidence training moves them."""

import torch
from torch import Tensor

from ..bases.statistics import Role
from ..kernels import HarnessKernel

LEAST_VARIANCE = 1e-8
USUAL_HETEROGENEITY = 0.1  # a group's variance over the root's, before the rows are seen
_FIRST_VARIANCE = 2.0  # of the logit, shared among the columns
_FIRST_DECAY = 1.2
_LARGEST_GATE = 0.9


class Scales:
    """The prior variances of a kernel of order one or two from `build_kernel`.

    Attributes:
        main: Each function's main-effect variance at the root, `F`; zero in a closed column.
        pair: Each column's factor in its pairs' variances, `p`; zero if it enters none.
        curved: In pairs, the variance of a column's second smooth function over that of its first.
        node: Each node's variance relative to the root's, `N`, before `by_order`.
        by_order: The groups' factor on intercepts, main effects and pairs, `3`.
    """

    def __init__(self, kernel: HarnessKernel) -> None:
        self.kernel, self.bases = kernel, kernel.anova_kernel.bases
        bases, p = self.bases, kernel.anova_kernel.num_dims
        self.tree = kernel._tree
        shape = bases.variances(bases.scale.new_full((p,), _FIRST_DECAY), bases.scale > 0)
        self.main = shape * _FIRST_VARIANCE / max(p, 10)
        self.pair = self.main.new_zeros(p)
        self.curved = self.main.new_tensor(0.25)
        self.node = self.main.new_ones(len(self.tree))
        self.by_order = self.main.new_full((3,), USUAL_HETEROGENEITY)

    def by_column(self, values: Tensor, column: Tensor) -> Tensor:
        """Sum `values` over the entries of each column, `p`."""
        return torch.zeros_like(self.pair).index_add(0, column, values)

    def column_variance(self) -> Tensor:
        """Each column's main-effect variance, `p`, taking a level's or missing value's share of rows."""
        bases = self.bases
        size = torch.where(bases.role == Role.SMOOTH, 1, bases.scale**2 * bases.share * (1 - bases.share))
        return self.by_column(self.main * size, bases.column)

    def heredity(self) -> Tensor:
        """How a column's pair factor is expected to go with its main effect, `p`."""
        variance = self.column_variance()
        return variance + variance.max() / 100 + LEAST_VARIANCE

    @torch.no_grad()
    def write(self) -> None:
        """Give the kernel these variances."""
        anova, groups, bases = self.kernel.anova_kernel, self.kernel.group_kernel, self.bases
        if anova.num_dims:
            variance = self.column_variance()
            sd = torch.stack([variance, self.pair], dim=1)[:, : anova.order].sqrt()
            unit = sd.amax(0).clamp_min(LEAST_VARIANCE) / _LARGEST_GATE**2
            anova.kappa = kappa = (sd / unit).amax(1) / _LARGEST_GATE
            anova.tau = torch.where(kappa[:, None] > 0, sd / unit / kappa[:, None], 0)
            anova.eta = torch.cat([unit.new_ones(1), unit[:1], unit[1:] ** 2])
            anova.decay = torch.stack([torch.ones_like(self.curved), -self.curved.log()])
            plain = variance[bases.column] * bases.variances(anova.decay[:, 0], bases.scale > 0)
            bases.profile = torch.where(plain > 0, self.main / plain, 1)
        if groups is not None and len(self.node) > 1:
            unit = self.node[1:].max().sqrt() / _LARGEST_GATE**2
            groups.kappa, groups.tau = self.node[1:].sqrt() / unit / _LARGEST_GATE, _LARGEST_GATE
            groups.eta = torch.stack([torch.ones_like(unit), unit])
            self.kernel.rho = self.by_order[: anova.order + 1].sqrt()
