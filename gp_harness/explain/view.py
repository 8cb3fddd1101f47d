"""A model and some rows, read once into the form that every explanation works from."""

import difflib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..estimator import HarnessClassifier
from ..estimator.contributions import Decomposition, decompose
from ..frames import Column
from ..frames.table import plain_name
from ..frames.text import clean_text
from ..inference import CoefficientTables, coefficient_tables
from ..operators import Tree
from .bare import Names, TensorColumn, read_bare

__all__ = ["OVERALL", "View", "check_count", "objects", "read"]

OVERALL = "overall"
_BARE_DRAWS = 100


@dataclass(frozen=True, eq=False)
class View:
    """A model's terms at some rows, with the names of its columns and groups.

    Attributes:
        split: The terms and the rows.
        columns: How each of the kernel's inputs is named and decoded.
        draws: Makes or fetches the centred posterior draws (`k x N x D`), if the model can have any.
    """

    split: Decomposition
    columns: Sequence[Column | TensorColumn]
    draws: Callable[[], Tensor | None]

    @property
    def tree(self) -> Tree:
        return self.split.tables.structure.tree

    @property
    def features(self) -> list[Column | TensorColumn]:
        return [self.columns[d] for d in self.split.tables.kernel.covariate_dims]

    @property
    def levels(self) -> list[Column | TensorColumn]:
        return [self.columns[d] for d in self.split.tables.kernel.group_dims]

    def values(self, feature: int) -> Tensor:
        """A covariate at the rows, encoded."""
        return self.split.x[:, self.split.tables.kernel.covariate_dims[feature]]

    def find(self, name: Hashable, argument: str) -> int:
        """The place among the covariates of a column that the user named in `argument`."""
        known = [str(name) for name in self.split.names]
        for text in (str(name), clean_text(str(plain_name(name)))):
            if text in known:
                return known.index(text)
        if any(str(level.name) == str(name) for level in self.levels):
            hint = "It names groups: see explain.heterogeneity, or pass by_group=True with another column."
        elif close := difflib.get_close_matches(str(name), known, n=1):
            hint = f"Did you mean {close[0]!r}?"
        else:
            hint = f"They are {known[:10]}{' and more' if len(known) > 10 else ''}."
        raise ValueError(f"{argument} is {name!r}, which is not one of the model's covariates. {hint}")

    def row(self, position: int) -> "View":
        """The same model at one of the rows."""
        split = self.split
        return replace(self, split=replace(split, x=split.x[[position]], index=split.index[[position]]))

    @cached_property
    def codes(self) -> list[tuple[int, ...]]:
        """Each node's path."""
        groups = self.split.tables.kernel.group_kernel
        return [(), *([] if groups is None else groups.paths)]

    @cached_property
    def paths(self) -> list[tuple[str, ...]]:
        """Each node's path as labels."""
        paths: list[tuple[str, ...]] = [()]
        for parent, codes in zip(self.tree.parent[1:].tolist(), self.codes[1:], strict=True):
            paths.append((*paths[parent], str(self.levels[len(codes) - 1].decode([codes[-1]])[0])))
        return paths

    def name(self, node: int) -> str:
        return " > ".join(self.paths[node]) if node else OVERALL

    @cached_property
    def _own_rows(self) -> Tensor:
        return torch.bincount(self.split.nodes, minlength=len(self.tree)).double()[:, None]

    @cached_property
    def counts(self) -> Tensor:
        """The rows at or below each node, `N`."""
        return self.tree.up(self._own_rows)[:, 0]

    def shown(self, by_group: bool) -> list[int]:
        """The root and, if asked for, the nodes that have rows: each before its children."""
        return sorted(self.counts.nonzero()[:, 0].tolist(), key=self.codes.__getitem__) if by_group else [0]

    def average(self, departures: Tensor) -> Tensor:
        """The mean coefficients of the rows at or below each node, from the nodes' own (`... x N x D`).

        The prior does not make siblings' departures cancel, so a parent's own coefficients describe no
        patient in particular. This mean does, and the data pin it down better.
        """
        summed = self.tree.up(self._own_rows * self.tree.down(departures.double()))
        return summed / self.counts.clamp_min(1)[:, None]

    def table(self, nodes: list[int], **columns: Any) -> pd.DataFrame:
        """A tidy frame with `k` rows for each node, from columns that are `k` long or `nodes x k`."""
        arrays = {name: np.asarray(values) for name, values in columns.items()}
        k = max(values.shape[-1] for values in arrays.values() if values.ndim)
        levels = [OVERALL, *(level.name for level in self.levels)]
        head = {
            "level": objects([levels[len(self.codes[node])] for node in nodes])[:, None],
            "group": objects([self.name(node) for node in nodes])[:, None],
            "n": self.counts[nodes].long().numpy()[:, None],
        }
        shape = (len(nodes), k)
        return pd.DataFrame(
            {name: np.broadcast_to(v, shape).flatten() for name, v in (head | arrays).items()}
        )


def objects(values: Sequence[Any]) -> np.ndarray:
    """A vector that holds labels as they are, whatever their types."""
    return np.fromiter(values, dtype=object, count=len(values))


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}.")


def read(model: Any, X: Any, names: Names = None, *, needs_rows: bool = True) -> View:
    """Read any model that can be explained. A `View` passes through, so that a report reads once."""
    if isinstance(model, View):
        return model
    if isinstance(model, HarnessClassifier):
        if names is not None:
            raise ValueError("names is for GPyTorch models; a HarnessClassifier knows its own. Leave it out.")
        fitted = model._state
        if X is None:
            x = fitted.tables.coefficients.new_zeros(0, fitted.tables.kernel.num_dims)
            covariates = [column.name for column in fitted.schema.features]
            split = Decomposition(fitted.tables, covariates, x, pd.RangeIndex(0), fitted.latent_mean)
        else:
            split = decompose(fitted, X)
        view = View(
            split,
            fitted.schema.features + fitted.schema.groups,
            lambda: fitted.tables_with_draws().draws if fitted.num_draws else None,
        )
    elif isinstance(model, CoefficientTables):
        view = View(*read_bare(model, X, names), lambda: model.draws)
    elif isinstance(model, torch.nn.Module):
        view = View(*read_bare(model, X, names), lambda: coefficient_tables(model, _BARE_DRAWS).draws)
    else:
        raise TypeError(
            "model must be a fitted HarnessClassifier, a LaplaceGP, an ExactGP or their CoefficientTables, "
            f"got {type(model).__name__}. From a pipeline or a search, pass its fitted classifier."
        )
    if needs_rows and len(view.split.x) == 0:
        raise ValueError("X has no rows. Pass the rows that the explanation should describe.")
    return view
