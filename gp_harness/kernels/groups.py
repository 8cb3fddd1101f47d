"""The hierarchical-group kernel."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from ..bases.checks import MOVED_CODES
from ..operators import Tree
from ..operators.membership import group_gram
from ..operators.symmetric import from_power_sums
from ..operators.tree import CODE_LIMIT
from ..state_dicts import adopt_shapes
from .gated import GatedKernel
from .guards import guarded
from .inputs import as_rows, as_tensor, select_active

_START_VARIANCE = 0.25  # of a group's departure, against one for what all groups share


class _Nodes(torch.nn.Module):
    """Holds the known nodes outside the kernel, whose own buffers GPyTorch treats as batched."""

    parent: Tensor
    code: Tensor
    depth: Tensor

    def __init__(self, tree: Tree) -> None:
        super().__init__()
        for name in ("parent", "code", "depth"):
            self.register_buffer(name, getattr(tree, name).clone())

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        adopt_shapes(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)


def _check_codes(codes: Tensor) -> None:
    values = codes.detach().nan_to_num(nan=0.0) if codes.is_floating_point() else codes.long()
    # From 2 / eps up, a floating-point number no longer tells neighbouring integers apart.
    limit = min(CODE_LIMIT, 2 / torch.finfo(values.dtype).eps) if values.is_floating_point() else CODE_LIMIT
    if not ((values == values.round()) & (values.abs() < limit)).all():
        fractional = values[values != values.round()]
        if len(fractional) == 0:
            raise ValueError(
                f"Group codes must be smaller than {limit:,.0f} in {values.dtype}, got "
                f"{values.abs().max():,.0f}. Number the groups 0, 1, 2, ..."
            )
        raise ValueError(
            f"Group codes must be integers, got {float(fractional[0]):.6g}. {MOVED_CODES} "
            "Otherwise check which columns group_dims or active_dims name."
        )


def _as_paths(num_groups: int | Sequence[int] | Tensor) -> Tensor:
    """The known paths, `k x levels`."""
    given = num_groups if isinstance(num_groups, Tensor) else torch.as_tensor(num_groups)
    if given.dim() == 2 and given.numel():
        _check_codes(given)
        return given
    sizes = given.flatten().tolist()
    if not sizes or given.is_floating_point() or min(sizes) < 1:
        raise ValueError(f"num_groups must list at least one level of at least one group, got {num_groups}.")
    return torch.cartesian_prod(*(torch.arange(size) for size in sizes)).reshape(-1, len(sizes))


class HierarchicalGroupKernel(GatedKernel):
    """`eta_0^2 + sum_q eta_q^2 e_q((kappa_g tau_gq)^2 z_g z'_g)` over the indicators of nested groups g.

    The input has one column of whole-number codes per level, outermost first. A group is named by its
    whole path. One not seen in training shares what its known ancestors share, and adds the largest
    variance of its level. NaN ends a path: the row belongs to the group above and to none below.

    Args:
        num_groups: How many groups each level has under every parent, coded from 0. Or a matrix whose rows
            are the paths that occur, as `from_data` passes.
        order: The highest order of interaction between levels; by default, the number of levels.
        **options: As for `FunctionalAnovaKernel`: `order_specific`, the priors and constraints,
            `batch_shape` and `active_dims`.

    Examples:
        >>> kernel = HierarchicalGroupKernel.from_data(torch.tensor([[0, 0], [0, 1], [1, 0]]))
        >>> kernel.paths
        [(0,), (1,), (0, 0), (0, 1), (1, 0)]
    """

    def __init__(
        self, num_groups: int | Sequence[int] | Tensor, order: int | None = None, **options: Any
    ) -> None:
        paths = _as_paths(num_groups)
        levels = paths.shape[1]
        tree, _ = Tree.root(paths.device).locate(paths)
        super().__init__(len(tree) - 1, levels if order is None else order, **options)
        self.num_levels = levels
        self.nodes = _Nodes(tree)
        counts = [max(1, math.comb(levels, q)) * self._start_weight**q for q in range(self.order + 1)]
        self._start_at(
            "eta", torch.tensor([_START_VARIANCE**q / count for q, count in enumerate(counts)]).sqrt()
        )

    @classmethod
    def from_data(cls, codes: Tensor, order: int | None = None, **options: Any) -> Self:
        """A kernel with a parameter for each path in `codes` (`n x levels`, before `active_dims`)."""
        codes = as_tensor(codes, "codes")
        like = as_rows(codes, "codes")
        dims, active = select_active(options.pop("active_dims", None), like.shape[1])
        if active is not None:
            options["active_dims"] = active
        if order is not None:
            options["order"] = order
        with torch.device(like.device):
            return cls(codes.detach().reshape(like.shape)[:, dims], **options).to(like)

    def recorded_options(self) -> dict[str, Any]:
        return super().recorded_options() | {"num_levels": self.num_levels}

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        self._check_layout(state_dict, prefix)
        saved = state_dict.get(prefix + "raw_eta")
        if saved is not None and saved.shape == self.raw_eta.shape:  # else let the size mismatch be reported
            adopt_shapes(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)

    @property
    def tree(self) -> Tree:
        """The known groups as nodes."""
        return Tree(self.nodes.parent, self.nodes.code, self.nodes.depth)

    @property
    def paths(self) -> list[tuple[int, ...]]:
        """The known groups, in the order of `kappa` and `tau`: level by level, and sorted within each."""
        paths: list[tuple[int, ...]] = [()]
        for parent, code in zip(self.nodes.parent[1:].tolist(), self.nodes.code[1:].tolist(), strict=True):
            paths.append((*paths[parent], code))
        return paths[1:]

    def locate(self, codes1: Tensor, codes2: Tensor) -> tuple[Tree, Tensor, Tensor]:
        """One tree that holds the paths of both inputs, and their nodes in it."""
        self._check_call(codes1, self.num_levels, False)
        if torch.jit.is_tracing():
            raise NotImplementedError(
                "A kernel with groups cannot be traced: the trace would know only the example's groups. "
                "Call the model itself, or use torch.compile."
            )
        _check_codes(codes1)
        tree, left = self.tree.locate(codes1)
        if codes2 is codes1:
            return tree, left, left
        _check_codes(codes2)
        tree, right = tree.locate(codes2)
        return tree, left, right

    def node_variances(self, tree: Tree) -> Tensor:
        """What each node of `tree` adds to the covariance of two rows that share it, `... x N`."""
        known = self.gate_weights()
        depth, unseen = self.nodes.depth[1:], tree.depth[len(self.nodes.depth) :]
        weights = torch.nn.functional.pad(known, (0, 0, 1, 0))  # the root has no indicator
        if len(unseen):
            levels = torch.arange(1, self.num_levels + 1, device=depth.device)
            at_level = torch.nn.functional.pad(depth == levels[:, None], (1, 0))
            largest = (weights.unsqueeze(-3) * at_level[..., None]).amax(-2)
            weights = torch.cat([weights, largest[..., unseen - 1, :]], dim=-2)
        # e_q over a path less e_q over its parent's is the node's weight times e_(q-1) over the parent's.
        above = [tree.down(weights**s)[..., tree.parent, :] for s in range(1, self.order)]
        scales = self.eta**2
        variance = scales[..., :1] * (tree.depth == 0) + scales[..., 1:2] * weights[..., 0]
        for q in range(2, self.order + 1):
            rest = from_power_sums([sums[..., q - 1] for sums in above[: q - 1]]).clamp_min(0) * (
                tree.depth >= q
            )
            variance = variance + scales[..., q : q + 1] * weights[..., q - 1] * rest
        return variance

    @guarded
    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor:
        """The covariance of codes `... x n1 x levels` and `... x n2 x levels`."""
        self._check_call(x1, self.num_levels, last_dim_is_batch)
        tree, left, right = self.locate(x1, x2)
        return group_gram(
            tree, self.node_variances(tree), left[..., None], right[..., None], diag
        ).contiguous()
