"""Which terms are real, with a bound on the share of false ones."""

from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any

import pandas as pd

from ..discovery import Finding, q_values, run_tests
from ..estimator.base import HarnessEstimator, fitted_state
from ..inference import CoefficientTables
from .bare import Names
from .view import objects, read

__all__ = ["discoveries"]

_KINDS = ("main", "pair", "triple", "groups", "cluster")


def _read(model: Any, names: Names) -> tuple[list[Finding], Sequence[Hashable]]:
    """A model's tests, and the names of its covariates."""
    if isinstance(model, CoefficientTables):
        raise ValueError(
            "model is a set of coefficient tables, which hold no rows to test. Pass the GPyTorch model itself."
        )
    if isinstance(model, HarnessEstimator) and names is None:
        fitted = fitted_state(model)
        return fitted.tested(), [column.name for column in fitted.schema.features]
    covariates = read(model, None, names, needs_rows=False).split.names
    return run_tests(model), covariates


def _label(finding: Finding, names: Sequence[Hashable], taken: set[str]) -> Hashable:
    if len(finding.columns) == 1:
        return names[finding.columns[0]]
    label = (" | " if finding.kind == "cluster" else " & ").join(str(names[j]) for j in finding.columns)
    while label in taken:
        label = f"({label})"
    return label


def discoveries(model: Any, fdr: float = 0.1, *, names: Names = None) -> pd.DataFrame:
    """Test each term on the training rows, and control the false discovery rate within each kind.

    The tests honour `subjects` and weights. An estimator runs them once, and keeps them in its file.

    Args:
        fdr: The largest expected share of false ones among the discoveries of each kind.

    Returns:
        Columns `term, kind, p_value, q_value, discovered`, by kind and then the surest first. `kind` is
        "main" (the column has an effect, given the others), "pair" or "triple" ("a & b": they interact),
        "groups" (the column's effect differs by group) or "cluster" ("a | b": at least one of these
        correlated columns has an effect). `p_value` allows for any search that found the term, and `q_value`
        is the least `fdr` at which it is `discovered`.
    """
    if isinstance(fdr, bool) or not isinstance(fdr, Real) or not 0 < float(fdr) < 1:
        raise ValueError(f"fdr must be a share between 0 and 1, such as 0.1, got {fdr!r}.")
    findings, covariates = _read(model, names)
    findings = sorted(findings, key=lambda finding: (_KINDS.index(finding.kind), finding.p_value))
    taken = {str(name) for name in covariates}
    table = pd.DataFrame(
        {
            "term": pd.Series(objects([_label(f, covariates, taken) for f in findings]), dtype=object),
            "kind": objects([finding.kind for finding in findings]),
            "p_value": pd.Series([finding.p_value for finding in findings], dtype=float),
        }
    )
    table["q_value"] = table.groupby("kind")["p_value"].transform(q_values)
    return table.assign(discovered=table["q_value"] <= fdr)
