"""How far each group departs from its parent, and through which variables."""

from typing import Any

import pandas as pd
import torch

from .bare import Names
from .view import objects, read

__all__ = ["heterogeneity"]


def heterogeneity(model: Any, X: Any, *, names: Names = None) -> pd.DataFrame:
    """How much the logits of each group's rows would change if they were scored as its parent's average row.

    A group's coefficients are the mean of those of its rows in `X`, so siblings' departures cancel, and an
    only child has none. Terms above order two are left out.

    Returns:
        Columns `level, group, n, parent, kind, term, departure, share`, for every group with rows in `X`.
        `departure` is the root mean square change over the group's rows: in all (`kind` "total"), in the
        intercept ("baseline"), and in each variable's Shapley value ("variable", the largest first).
        `share` is its square over the variance of the logit in all of `X`. The parts' squares sum to the
        total's only if they are uncorrelated.
    """
    view = read(model, X, names)
    split, tree = view.split, view.tree
    if not view.levels:
        raise ValueError("model has no groups to compare. Fit it with group_columns, or with group_dims.")
    average = view.average(split.tables.coefficients)
    departures, ancestors = average - average[tree.parent], tree.ancestors.tolist()
    squares = split.x.new_zeros(len(tree), 2 + len(split.names))
    for leaf, rows, functions in split.chunks(len(split.tables.terms.functions) + len(split.names)):
        for node in filter(None, ancestors[leaf]):
            baseline = departures[node, :1].expand(1, len(rows))
            parts = torch.cat([baseline, split.shares(functions, departures[node])])
            squares[node] += torch.cat([parts.sum(0, keepdim=True), parts]).square().sum(1)
    nodes = view.shown(by_group=True)[1:]
    squares = squares[nodes] / view.counts[nodes, None]
    ranks = 2 + squares[:, 2:].argsort(dim=1, descending=True, stable=True)
    order = torch.cat([ranks.new_tensor([0, 1]).expand(len(nodes), 2), ranks], dim=1)
    squares, spread = squares.gather(1, order), split.tables.latent_mean(split.x).var(correction=0)
    return view.table(
        nodes,
        parent=objects([view.name(parent) for parent in tree.parent[nodes].tolist()])[:, None],
        kind=objects(["total", "baseline", *["variable"] * len(split.names)]),
        term=objects([None, None, *split.names])[order.numpy()],
        departure=squares.sqrt(),
        share=squares / (spread if spread > 0 else torch.nan),
    )
