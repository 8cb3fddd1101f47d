"""The HARNESS kernel: the ANOVA kernel times the group kernel."""

from collections.abc import Sequence
from inspect import signature
from typing import Any, Self

import torch
from gpytorch.constraints import Positive
from linear_operator import to_dense
from torch import Tensor

from ..operators import HarnessOperator, Terms, Tree
from ..operators.membership import group_gram
from ..operators.operator import Layout
from .anova import FunctionalAnovaKernel
from .base import keeps_forward
from .groups import HierarchicalGroupKernel
from .guards import guarded
from .inputs import as_box, as_dims, as_rows, select_active
from .structured import StructuredKernel


class HarnessKernel(StructuredKernel):
    """`K((x, z), (x', z')) = G(z, z') A(x, x')`: effects that all groups share, and each group's departure.

    Args:
        anova_kernel: A, over the columns that are not in `group_dims`.
        group_kernel: G; None gives the model without groups.
        group_dims: The input columns that hold the group codes, outermost level first.
        heterogeneity_by_order: Let the groups differ by more at one order than at another:
            `K = sum_q (eta_g0^2 + rho_q^2 (G - eta_g0^2)) A_q`, with `rho` learned.
        active_dims: As for any GPyTorch kernel. `group_dims` counts within them.

    Examples:
        >>> x = torch.cat([torch.rand(60, 4), torch.randint(3, (60, 1))], dim=1)
        >>> kernel = HarnessKernel.from_data(x, group_dims=[4], order=2)
        >>> kernel.anova_kernel.tau.shape
        torch.Size([4, 2])
    """

    def __init__(
        self,
        anova_kernel: FunctionalAnovaKernel,
        group_kernel: HierarchicalGroupKernel | None = None,
        group_dims: Sequence[int] = (),
        *,
        heterogeneity_by_order: bool = False,
        active_dims: Sequence[int] | None = None,
    ) -> None:
        if not isinstance(anova_kernel, FunctionalAnovaKernel) or not isinstance(
            group_kernel, HierarchicalGroupKernel | None
        ):
            raise TypeError(
                "HarnessKernel takes a FunctionalAnovaKernel and a HierarchicalGroupKernel. To pair either "
                "with another kernel, multiply the two and give each its active_dims."
            )
        parts = [part for part in (anova_kernel, group_kernel) if part is not None]
        levels = 0 if group_kernel is None else group_kernel.num_levels
        if len(group_dims) != levels:
            raise ValueError(
                f"group_dims must name one column for each of the {levels} levels, got {group_dims}."
            )
        if any(part.active_dims is not None for part in parts):
            raise ValueError("HarnessKernel splits the columns itself: drop its parts' active_dims.")
        super().__init__(
            batch_shape=torch.broadcast_shapes(*(p.batch_shape for p in parts)), active_dims=active_dims
        )
        self.anova_kernel, self.group_kernel = anova_kernel, group_kernel
        self.order, self.num_dims = anova_kernel.order, anova_kernel.num_dims + levels
        self.group_dims = as_dims(group_dims, self.num_dims, "group_dims")
        self.covariate_dims = [d for d in range(self.num_dims) if d not in self.group_dims]
        self.heterogeneity_by_order = heterogeneity_by_order and group_kernel is not None
        if self.heterogeneity_by_order:
            self._add_hyperparameter("rho", (self.order + 1,), Positive(), None)
            self._start_at("rho", 1.0)

    @classmethod
    def from_data(
        cls,
        x: Tensor,
        group_dims: Sequence[int] | None = None,
        order: int = 2,
        *,
        categorical_dims: Sequence[int] = (),
        bounds: Any = None,
        order_specific: bool = True,
        heterogeneity_by_order: bool = False,
        group_options: dict[str, Any] | None = None,
        batch_shape: Sequence[int] = (),
        active_dims: Sequence[int] | None = None,
        **anova_options: Any,
    ) -> Self:
        """A kernel for the training rows `x` (`n x d`), which hold covariates and group codes.

        The paper's ablations are `order_specific=False`, and the same with no `group_dims`.

        Args:
            x: The model's training inputs, before `active_dims` is applied.
            group_dims: The columns of `x` that hold group codes, outermost level first.
            order: The highest order of interaction between covariates.
            categorical_dims: The columns of `x` that hold category codes.
            bounds: As for `FunctionalAnovaKernel.from_data`, over all the columns of `x`.
            order_specific: False fixes tau at one in both factors.
            heterogeneity_by_order: As for the constructor.
            group_options: Passed to `HierarchicalGroupKernel`: its order, priors and constraints.
            batch_shape: The batch shape of the hyperparameters.
            active_dims: The columns of `x` that the kernel sees, the group columns among them.
            **anova_options: Passed to `FunctionalAnovaKernel`: its basis, priors and constraints. Any that a
                subclass's constructor names go to that instead.
        """
        x = as_rows(x, "x")
        width = x.shape[1]
        dims, active = select_active(active_dims, width)
        named = signature(cls.__init__).parameters
        own = {name: anova_options.pop(name) for name in list(anova_options) if name in named}
        if bounds is not None and "bounds" in named:
            own["bounds"], bounds = bounds, None
        if heterogeneity_by_order:
            own["heterogeneity_by_order"] = True
        if active is not None:
            own["active_dims"] = active
        groups = as_dims(group_dims, width, "group_dims")
        if not set(groups) <= set(dims):
            raise ValueError(f"active_dims {dims} must include group_dims {groups}.")
        covariates = [d for d in dims if d not in groups]
        categorical = [
            covariates.index(d)
            for d in as_dims(categorical_dims, width, "categorical_dims")
            if d in covariates
        ]
        shared: dict[str, Any] = {"order_specific": order_specific, "batch_shape": batch_shape}
        box = None if bounds is None else as_box(bounds, x)[:, covariates]
        anova = FunctionalAnovaKernel.from_data(
            x[:, covariates], order, categorical_dims=categorical, bounds=box, **shared, **anova_options
        )
        group = (
            HierarchicalGroupKernel.from_data(x[:, groups], **shared | (group_options or {}))
            if groups
            else None
        )
        with torch.device(x.device):
            return cls(anova, group, [dims.index(d) for d in groups], **own).to(x)

    def recorded_options(self) -> dict[str, Any]:
        return {"group_dims": self.group_dims}

    @property
    def rho(self) -> Tensor:
        """The scale of the groups' departures at each order, `... x (order + 1)`; ones unless learned."""
        return (
            self._constrained("rho")
            if self.heterogeneity_by_order
            else torch.ones_like(self.anova_kernel.eta)
        )

    @rho.setter
    def rho(self, value: Tensor | float) -> None:
        if not self.heterogeneity_by_order:
            raise ValueError(
                "rho is fixed at one. Build the kernel with groups and heterogeneity_by_order=True."
            )
        self._set_constrained("rho", value)

    def __getitem__(self, index: Any) -> Self:
        kernel = super().__getitem__(index)
        parts = (kernel.anova_kernel, kernel.group_kernel or kernel.anova_kernel)
        kernel._batch_shape = torch.broadcast_shapes(*(part.batch_shape for part in parts))
        return kernel

    def _split(self, x1: Tensor, x2: Tensor, dims: list[int]) -> tuple[Tensor, Tensor]:
        index = torch.tensor(dims, dtype=torch.long, device=x1.device)
        left = x1.index_select(-1, index)
        return left, left if x2 is x1 else x2.index_select(-1, index)

    def _group_variances(self, x1: Tensor, x2: Tensor) -> tuple[Tree, Tensor, Tensor, Tensor]:
        """The tree, both inputs' nodes, and what each node adds at each order (`... x N x (order + 1)`)."""
        assert self.group_kernel is not None
        tree, left, right = self.group_kernel._locate(*self._split(x1, x2, self.group_dims))
        by_order = torch.where(tree.depth[:, None] > 0, self.rho.unsqueeze(-2) ** 2, 1)
        return tree, left, right, self.group_kernel._node_variances(tree).unsqueeze(-1) * by_order

    def _parts_are_stock(self) -> bool:
        groups = self.group_kernel is None or keeps_forward(self.group_kernel, HierarchicalGroupKernel)
        return groups and self.anova_kernel._is_stock()

    def _is_stock(self) -> bool:
        return keeps_forward(self, HarnessKernel) and self._parts_are_stock()

    def _terms(self) -> Terms:
        return self.anova_kernel._terms()

    @guarded
    def _operator(self, x1: Tensor, x2: Tensor, terms: Terms | None = None) -> HarnessOperator:
        self._check_call(x1, self.num_dims, False)
        shared = self.anova_kernel._operator(*self._split(x1, x2, self.covariate_dims), terms)
        if self.group_kernel is None:
            return shared
        tree, left, right, variance = self._group_variances(x1, x2)
        variance = variance[:, [0, 1, min(2, self.order)]] * shared.node_variance
        sides = (shared.left, shared.right, left[:, None], right[:, None])
        return HarnessOperator(*sides, shared.main, shared.pair, variance, layout=Layout(shared.terms, tree))

    @guarded
    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor | HarnessOperator:
        """The covariance of rows `... x n1 x d` and `... x n2 x d`; an operator where that is cheaper."""
        self._check_call(x1, self.num_dims, last_dim_is_batch)
        operator = None if diag or not self._is_stock() else self._operator_if_cheaper(x1, x2)
        if operator is not None:
            return operator
        covariates = self._split(x1, x2, self.covariate_dims)
        if self.heterogeneity_by_order:
            if not self._parts_are_stock():
                raise NotImplementedError(
                    "heterogeneity_by_order needs parts whose forward is not overridden."
                )
            tree, left, right, variance = self._group_variances(x1, x2)
            orders = self.anova_kernel._orders(*covariates, diag)
            first, *rest = (
                a * group_gram(tree, v, left, right, diag)
                for a, v in zip(orders, variance.unbind(-1), strict=True)
            )
            return sum(rest, first)
        anova = to_dense(self.anova_kernel.forward(*covariates, diag=diag, **params))
        if self.group_kernel is None:
            return anova
        return anova * to_dense(
            self.group_kernel.forward(*self._split(x1, x2, self.group_dims), diag=diag, **params)
        )
