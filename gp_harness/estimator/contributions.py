"""Each row's latent value as a sum of terms."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, TypeAlias

import pandas as pd
import torch
from torch import Tensor

from ..frames.table import is_dask
from ..inference import CoefficientTables
from ..memory import require_memory
from .effects import Effects, Labels, Term
from .fitted import Fitted

__all__ = ["Decomposition", "Split", "contributions", "decompose"]

_WORK_VALUES = 2**20  # the size of a chunk's temporaries
_LEAST_ROWS = 32
_RAW = 4  # a column's whole basis is evaluated, however few of its functions are in use

# By every effect; the same with the triples in one sum; or by Shapley's shares.
Split: TypeAlias = Literal["effects", "contributions", "shapley"]


@dataclass(frozen=True, eq=False)
class Decomposition:
    """A model's terms at some rows, each of which takes the coefficients of its own groups.

    Attributes:
        tables: The model, or its part up to order two if it is not tabular.
        names: The covariates' names.
        x: The kernel's inputs, `n x d`, in float64 on the CPU.
        index: The rows' labels.
        latent: The whole model's latent value at such inputs. It is only called if that is not tabular.
        crossed: The crossed factors' names.
        attrs: For the `attrs` of every frame: the kind of `outcome` and the `unit` of effects, if known.
    """

    tables: CoefficientTables
    names: list[Hashable]
    x: Tensor
    index: pd.Index
    latent: Callable[[Tensor], Tensor]
    crossed: Sequence[Hashable] = ()
    attrs: dict[str, str] = field(default_factory=dict)

    @cached_property
    def nodes(self) -> Tensor:
        """Each row's deepest known nested node, then its node in each crossed factor or 0: `n x K`."""
        structure = self.tables.structure
        tree, nodes, *_ = structure.locate(self.x, self.x)
        known = structure.tree.find(tree)
        for _ in structure.code_dims:
            nodes = torch.where(known[nodes] < 0, tree.parent[nodes], nodes)
        return known[nodes]

    @cached_property
    def logit(self) -> Tensor:
        """Each row's latent value, `n`."""
        return self.tables.latent_mean(self.x) if self.tables.structure.is_tabular else self.latent(self.x)

    @cached_property
    def effects(self) -> Effects:
        return Effects.of(self.tables.terms, self.tables.coefficients, len(self.names))

    def _has_rest(self, split: Split) -> bool:
        """Whether there is a term for what lies above order two and has no term of its own."""
        return self.tables.kernel.order > 2 and (split != "effects" or not self.tables.structure.is_tabular)

    def _columns(self, split: Split) -> list[tuple[int, ...]]:
        if split == "shapley":
            return [(j,) for j in range(len(self.names))]
        return [columns for columns in self.effects.columns if split == "effects" or len(columns) < 3]

    def terms(self, split: Split = "effects") -> list[Term]:
        """The terms of a split, in the order of its values."""
        labels = Labels(self.names, self.crossed)
        return [
            labels.term("intercept", "intercept"),
            *([labels.term("group", "group")] if self.tables.structure.group_dims else []),
            *(Term("group", name, factor=k) for k, name in enumerate(self.crossed, 1)),
            *map(labels.effect, self._columns(split)),
            *([labels.term("higher order", "higher order")] if self._has_rest(split) else []),
        ]

    def chunks(self, shapley: bool) -> Iterator[tuple[Tensor, Tensor]]:
        """`c` rows of one node of the hierarchy, and their basis functions (`F x c`), with `c` kept small."""
        kernel, functions, nested = self.tables.kernel, self.tables.terms.functions, self.nodes[:, 0]
        width = len(self.tables.terms) if self.crossed else len(self.effects.formed(shared=shapley))
        outer = max(_LEAST_ROWS, _WORK_VALUES // max(1, _RAW * len(functions), self.x.shape[1]))
        inner = max(_LEAST_ROWS, _WORK_VALUES // (1 + width + shapley * (len(functions) + len(self.names))))
        for rows in nested.argsort(stable=True).split(outer) if len(self.x) else ():
            values = kernel.anova_kernel.bases(self.x[rows][:, kernel.covariate_dims], functions)
            sizes = nested[rows].unique_consecutive(return_counts=True)[1].tolist()
            for own, block in zip(rows.split(sizes), values.split(sizes), strict=True):
                for some, part in zip(own.split(inner), block.split(inner), strict=True):
                    yield some, part.T.contiguous()

    def parts(self, split: Split) -> Iterator[tuple[Tensor, Tensor]]:
        """`c` rows, and their values of the split's terms: `T x c`."""
        structure, shapley, named = self.tables.structure, split == "shapley", len(self._columns(split))
        totals = structure.tree.down(self.tables.coefficients)
        for rows, functions in self.chunks(shapley):
            nested, *crossed = self.nodes[rows].T
            coefficients = totals[nested[:1]].T
            constants = [totals[0, :1] + self.tables.offset]
            if structure.group_dims:
                constants.append(coefficients[0] - totals[0, 0])
            for nodes in crossed:
                own = totals[nodes].T * (nodes > 0)
                coefficients = coefficients + own
                constants.append(own[0])
            varying = (self.effects.shares if shapley else self.effects.values)(functions, coefficients)
            values = torch.cat([*(constant.expand(1, len(rows)) for constant in constants), varying[:named]])
            if self._has_rest(split):
                rest = varying[named:].sum(0) if structure.is_tabular else self.logit[rows] - values.sum(0)
                values = torch.cat([values, rest[None]])
            yield rows, values

    def labelled(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The same frame, with `attrs`."""
        frame.attrs.update(self.attrs.items())
        return frame

    def frame(self, split: Split = "contributions") -> pd.DataFrame:
        """The rows' values of the split's terms."""
        terms = self.terms(split)
        require_memory(
            8 * len(self.x) * len(terms),
            self.x.device,
            f"A table of {len(self.x):,} rows and {len(terms):,} terms",
            "Pass X in parts, or use gp_harness.explain.shapley_values, which has one column a variable.",
        )
        table = self.x.new_empty(len(self.x), len(terms))
        for rows, values in self.parts(split):
            table[rows] = values.T
        labels = pd.Index([term.label for term in terms], tupleize_cols=False)
        return self.labelled(pd.DataFrame(table.numpy(), index=self.index, columns=labels, copy=False))


def decompose(fitted: Fitted, X: Any, *, unselected: bool = True) -> Decomposition:
    """An estimator's terms at the rows of a table, or of None. `unselected` is as in `Fitted.encode`."""
    if is_dask(X):
        raise TypeError(
            "X is a Dask collection, and explanations are made in memory. Pass X.compute(), or a sample "
            "such as X.sample(frac=0.01).compute()."
        )
    tables, schema, outcome = fitted.tables, fitted.schema, fitted.outcome
    nobody = tables.coefficients.new_zeros(0, tables.kernel.num_dims)
    x = nobody if X is None and unselected else fitted.encode(X, unselected=unselected)
    index = X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(len(x))
    names, crossed = ([column.name for column in columns] for columns in (schema.features, schema.crossed))
    unit = "log hazard ratio" if outcome.kind == "survival" else outcome.unit  # an effect compares two rows
    attrs = {"outcome": outcome.kind, "unit": unit}
    return Decomposition(tables, names, x, index, fitted.latent_mean, crossed, attrs)


def contributions(fitted: Fitted, X: Any) -> pd.DataFrame:
    """One column for each term in use. A row's values do not depend on the other rows."""
    return decompose(fitted, X, unselected=False).frame()
