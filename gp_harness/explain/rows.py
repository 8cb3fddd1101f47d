"""Each row's logit, split by term or by variable."""

from typing import Any

import numpy as np
import pandas as pd

from .bare import Names
from .view import View, objects, read

__all__ = ["breakdown", "contributions", "shapley_values"]


def contributions(model: Any, X: Any, *, names: Names = None) -> pd.DataFrame:
    """Split each row's logit exactly into terms, with its own group's coefficients.

    Returns:
        The rows of `X`, with the columns "intercept", "group" (if the model has groups), one for each main
        effect in use, "a & b" for each pair in use, and "higher order" (above order two). With `s` selected
        variables that is up to `3 + s (s + 1) / 2` columns. A label that clashes with a variable's name is
        put in parentheses.
    """
    return read(model, X, names, needs_rows=X is None).split.frame()


def shapley_values(model: Any, X: Any, *, names: Names = None) -> pd.DataFrame:
    """Each variable's exact Shapley value: its main effect plus half of each of its pairs.

    The reference draws every column independently from its training distribution, and holds the row's group
    fixed. Terms above order two are not shared out.

    Returns:
        As `contributions`, with one column for every variable in place of the main effects and pairs.
    """
    return read(model, X, names, needs_rows=X is None).split.frame(shapley=True)


def _value_text(view: View, feature: int) -> str:
    column, encoded = view.features[feature], view.values(feature).numpy()
    if np.isnan(encoded[0]):
        return "missing"
    value = column.decode(encoded)[0]
    if column.kind == "numeric":
        digits = np.format_float_positional(value, 7 if abs(value) >= 1000 else 4, fractional=False, trim="-")
        return f"{digits} {column.unit}".strip()
    if column.kind == "date":
        return str(value.astype("datetime64[D]"))
    return "not seen in training" if value is None else str(value)


def breakdown(model: Any, X: Any, *, shapley: bool = False, names: Names = None) -> pd.DataFrame:
    """One row's `contributions`, or its `shapley_values`, beside the values that gave rise to them.

    Args:
        X: One row, such as `X.iloc[[i]]`.

    Returns:
        Columns `kind, term, value, contribution`: the intercept, then the terms by size. `value` is text.
    """
    view = read(model, X, names)
    split = view.split
    if len(split.x) != 1:
        raise ValueError(
            f"X must hold one row, got {len(split.x):,}. Pass X.iloc[[i]], or X[[i]] of a tensor."
        )
    terms, node = split.players if shapley else split.terms, int(split.nodes[0])
    texts = [_value_text(view, j) for j in range(len(split.names))]
    group = view.name(node) if node else "unknown"
    values = split.frame(shapley).to_numpy()[0]
    table = pd.DataFrame(
        {
            "kind": ["variable" if shapley and term.kind == "main" else term.kind for term in terms],
            "term": objects([term.label for term in terms]),
            "value": [group if t.kind == "group" else " & ".join(texts[j] for j in t.columns) for t in terms],
            "contribution": values,
        }
    )
    order = 1 + np.argsort(-np.abs(values[1:]), kind="stable")
    return table.iloc[[0, *order]].reset_index(drop=True)
