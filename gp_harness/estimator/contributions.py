"""Each row's logit as a sum of terms."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from .._memory import require_memory
from ..inference import CoefficientTables
from .fitted import Fitted

__all__ = ["Decomposition", "Term", "contributions", "decompose"]

_WORK_VALUES = 2**20  # the size of a chunk's temporaries
_LEAST_ROWS = 32


@dataclass(frozen=True)
class Term:
    """A part of the logit: "intercept", "group", "main", "pair" or "higher order", and its covariates."""

    kind: str
    label: Hashable
    columns: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Decomposition:
    """A model's terms at some rows, each of which takes the coefficients of its own group.

    Attributes:
        tables: The model up to order two.
        names: The covariates' names.
        x: The kernel's inputs, `n x d`, in float64 on the CPU.
        index: The rows' labels.
        latent: The whole model's logit at such inputs. It is only called above order two.
    """

    tables: CoefficientTables
    names: list[Hashable]
    x: Tensor
    index: pd.Index
    latent: Callable[[Tensor], Tensor]

    @cached_property
    def nodes(self) -> Tensor:
        """Each row's deepest known node, `n`."""
        kernel = self.tables.kernel
        if kernel.group_kernel is None:
            return self.x.new_zeros(len(self.x), dtype=torch.long)
        codes = self.x[:, kernel.group_dims]
        tree, nodes, _ = kernel.group_kernel.locate(codes, codes)
        for _ in kernel.group_dims:
            nodes = torch.where(nodes < len(self.tables.structure.tree), nodes, tree.parent[nodes])
        return nodes

    @cached_property
    def totals(self) -> Tensor:
        """The coefficients of a row at each node, `N x D`."""
        return self.tables.structure.tree.down(self.tables.coefficients)

    @cached_property
    def logit(self) -> Tensor:
        """Each row's logit, `n`."""
        return self.latent(self.x) if self.tables.kernel.order > 2 else self.tables.latent_mean(self.x)

    @cached_property
    def _layout(self) -> tuple[Tensor, Tensor, list[tuple[int, ...]]]:
        """The coefficients in use besides the intercept, the effect that each is in, and those effects."""
        terms, p = self.tables.terms, len(self.names)
        used = ((self.tables.coefficients != 0).any(0) & (terms.order > 0)).nonzero()[:, 0]
        first, second = terms.columns[used, :2].T
        keys, slot = torch.where(second < 0, first, (first + 1) * p + second).unique(return_inverse=True)
        return used, slot, [(key,) if key < p else (key // p - 1, key % p) for key in keys.tolist()]

    def _labelled(self, effects: list[tuple[int, ...]]) -> list[Term]:
        """Covariates keep their names. Any other label goes in parentheses until it is unique."""
        taken, kernel = {str(name) for name in self.names}, self.tables.kernel

        def term(kind: str, label: str, columns: tuple[int, ...] = ()) -> Term:
            while label in taken:
                label = f"({label})"
            taken.add(label)
            return Term(kind, label, columns)

        return [
            term("intercept", "intercept"),
            *([term("group", "group")] if kernel.group_kernel is not None else []),
            *(
                Term("main", self.names[columns[0]], columns)
                if len(columns) == 1
                else term("pair", " & ".join(str(self.names[j]) for j in columns), columns)
                for columns in effects
            ),
            *([term("higher order", "higher order")] if kernel.order > 2 else []),
        ]

    @cached_property
    def terms(self) -> list[Term]:
        """The terms in use, in the order of the logit's split."""
        return self._labelled(self._layout[2])

    @cached_property
    def players(self) -> list[Term]:
        """The same with one term for every covariate, as Shapley values have."""
        return self._labelled([(j,) for j in range(len(self.names))])

    def chunks(self, width: int) -> Iterator[tuple[int, Tensor, Tensor]]:
        """A node, `c` of its rows and their basis functions (`F x c`), with `c x width` kept small."""
        kernel, functions = self.tables.kernel, self.tables.terms.functions
        outer = max(_LEAST_ROWS, _WORK_VALUES // max(1, len(functions), self.x.shape[1]))
        inner = max(_LEAST_ROWS, _WORK_VALUES // max(1, width))
        for rows in self.nodes.argsort(stable=True).split(outer) if len(self.x) else ():
            values = kernel.anova_kernel.bases(self.x[rows][:, kernel.covariate_dims], functions)
            nodes, counts = self.nodes[rows].unique_consecutive(return_counts=True)
            sizes = counts.tolist()
            for node, own, block in zip(nodes.tolist(), rows.split(sizes), values.split(sizes), strict=True):
                for some, part in zip(own.split(inner), block.split(inner), strict=True):
                    yield node, some, part.T.contiguous()

    @cached_property
    def _factors(self) -> Tensor:
        """The two functions whose product each coefficient in use multiplies; `F` stands for one."""
        terms = self.tables.terms
        return terms.factors[self._layout[0], :2].T % (len(terms.functions) + 1)

    def effects(self, functions: Tensor, coefficients: Tensor) -> Tensor:
        """The main effects and pairs in use (`T x c`), from functions `F x c` and coefficients `D`."""
        used, slot, effects = self._layout
        padded = torch.cat([functions, functions.new_ones(1, functions.shape[1])])
        values = padded.index_select(0, self._factors[0]).mul_(padded.index_select(0, self._factors[1]))
        result = values.new_zeros(len(effects), values.shape[1])
        return result.index_add_(0, slot, values.mul_(coefficients[used, None]))

    def shares(self, functions: Tensor, coefficients: Tensor) -> Tensor:
        """Each covariate's main effect plus half of each of its pairs, `p x c`. No pair is formed."""
        terms, mains = self.tables.terms, 1 + len(functions)
        matrix = functions.new_zeros(len(terms.paired), len(terms.paired))
        matrix[terms.pairs[0], terms.pairs[1]] = coefficients[mains:] / 2
        slopes = coefficients[1:mains, None].repeat(1, functions.shape[1])
        slopes.index_add_(0, terms.paired, (matrix + matrix.T) @ functions[terms.paired])
        result = functions.new_zeros(len(self.names), functions.shape[1])
        return result.index_add_(0, terms.column, slopes.mul_(functions))

    def parts(self, shapley: bool = False) -> Iterator[tuple[int, Tensor, Tensor]]:
        """A node, `c` of its rows, and their values of `terms`, or else of `players`: `T x c`."""
        kernel, root = self.tables.kernel, self.totals[0, 0]
        width = len(self.tables.terms.functions) + len(self.names) if shapley else len(self._layout[0])
        for node, rows, functions in self.chunks(width):
            constants = [root + self.tables.offset]
            if kernel.group_kernel is not None:
                constants.append(self.totals[node, 0] - root)
            varying = (self.shares if shapley else self.effects)(functions, self.totals[node])
            values = torch.cat([torch.stack(constants)[:, None].expand(-1, len(rows)), varying])
            if kernel.order > 2:
                values = torch.cat([values, (self.logit[rows] - values.sum(0))[None]])
            yield node, rows, values

    def frame(self, shapley: bool = False) -> pd.DataFrame:
        """The rows' values of `terms`, or else of `players`."""
        terms = self.players if shapley else self.terms
        require_memory(
            8 * len(self.x) * len(terms),
            self.x.device,
            f"A table of {len(self.x):,} rows and {len(terms):,} terms",
            "Pass X in parts, or use gp_harness.explain.shapley_values, which has one column a variable.",
        )
        table = self.x.new_empty(len(self.x), len(terms))
        for _, rows, values in self.parts(shapley):
            table[rows] = values.T
        labels = pd.Index([term.label for term in terms], tupleize_cols=False)
        return pd.DataFrame(table.numpy(), index=self.index, columns=labels, copy=False)


def decompose(fitted: Fitted, X: Any, *, unselected: bool = True) -> Decomposition:
    """A fitted classifier's terms at the rows of a table. `unselected` is as in `Fitted.encode`."""
    if hasattr(X, "__dask_graph__"):
        raise TypeError(
            "X is a Dask collection, and explanations are made in memory. Pass X.compute(), or a sample "
            "such as X.sample(frac=0.01).compute()."
        )
    x = fitted.encode(X, unselected=unselected)
    index = X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(len(x))
    names = [column.name for column in fitted.schema.features]
    return Decomposition(fitted.tables, names, x, index, fitted.latent_mean)


def contributions(fitted: Fitted, X: Any) -> pd.DataFrame:
    """One column for each term in use. A row's values do not depend on the other rows."""
    return decompose(fitted, X, unselected=False).frame()
