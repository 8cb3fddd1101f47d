"""The reading of a whole table: learned once from the training rows, then applied to any rows."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .column import Column, Surprise
from .kinds import KINDS, infer_column
from .misreads import check_layout, check_repeated_header, check_training_table
from .table import ESTIMATOR, Table, plain_name
from .warn import warn_caller

__all__ = ["Schema", "UnseenValueWarning"]

_SHOWN = 5  # Values per column, and columns, named in a message.


class UnseenValueWarning(UserWarning):
    """A table holds categories or groups that the training table did not."""


@dataclass(frozen=True)
class Schema:
    """How each column of a table becomes numbers. Build one with `infer`.

    `paths` lists the combinations of group codes seen in training, with -1 for a missing group.
    """

    columns: list[Column]
    names_in: list[Hashable] | None
    group_positions: list[int]
    paths: list[list[int]]

    @classmethod
    def infer(
        cls,
        X: Any,
        group_columns: Any = None,
        column_kinds: Mapping[Any, str] | None = None,
        *,
        level_counts: Mapping[Any, pd.Series] | None = None,
        group_paths: pd.DataFrame | None = None,
    ) -> "Schema":
        """Learn how to read X.

        If X is a sample, `level_counts` maps columns to their ``value_counts()`` over all the data, and
        `group_paths` holds the distinct rows of the group columns.
        """
        table = Table.read(X)
        table.check_trainable()
        check_training_table(table)
        groups = _group_positions(table, group_columns)
        kinds = _forced_kinds(table, column_kinds, groups)
        totals = {table.locate(label, "level_counts"): n for label, n in (level_counts or {}).items()}
        sources = [[table.column(j) for j in groups]]
        if group_paths is not None:
            known = Table.read(group_paths)
            found = [
                known.locate(table.names[j], "group_paths") if table.named else k
                for k, j in enumerate(groups)
            ]
            sources.append([known.column(k) for k in found])
            for j, series in zip(groups, sources[1], strict=True):
                counts = series.value_counts()
                totals[j] = pd.concat([totals[j], counts]) if j in totals else counts
        columns = [
            infer_column(Column(name, j, ""), table.column(j), kinds.get(j), totals.get(j))
            for j, name in enumerate(table.names)
        ]
        paths: set[tuple[int, ...]] = set()
        for source in sources if groups else ():
            codes = [columns[j].encode(series)[0] for j, series in zip(groups, source, strict=True)]
            paths.update(_count_paths(np.column_stack(codes)))
        names = [plain_name(label) for label in table.frame.columns] if table.named else None
        return cls(columns, names, groups, [list(path) for path in sorted(paths)])

    @property
    def features(self) -> list[Column]:
        """The columns in use other than groups, in table order."""
        return [column for column in self.columns if column.kind not in ("group", "ignore")]

    @property
    def groups(self) -> list[Column]:
        """The group columns, outermost first."""
        return [self.columns[j] for j in self.group_positions]

    @property
    def n_features_in(self) -> int:
        return len(self.columns)

    def encode(self, X: Any, *, warn: bool = True) -> np.ndarray:
        """X as a new column-major float64 array: features, then groups. Missing is NaN; unseen is -1."""
        table = Table.read(X)
        used = self.features + self.groups
        positions = self._match(table, used, warn)
        encoded = np.empty((len(table.frame), len(used)), order="F")
        surprises: dict[str, list[Surprise]] = {}
        for k, (column, position) in enumerate(zip(used, positions, strict=True)):
            encoded[:, k], surprises[repr(column.name)] = column.encode(table.column(position))
        if warn and len(self.groups) > 1:
            hierarchy = " > ".join(repr(group.name) for group in self.groups)
            surprises[hierarchy] = self._unseen_paths(encoded[:, -len(self.groups) :])
        if warn and any(surprises.values()):
            warn_caller(_summary(surprises), UnseenValueWarning)
        return encoded

    def describe(self) -> pd.DataFrame:
        """One row per input column: its kind, number of levels, share of missing values, and notes."""
        rows = [(c.kind, len(c.levels), c.missing, _notes(c)) for c in self.columns]
        index = pd.Index([column.name for column in self.columns], name="column")
        return pd.DataFrame(rows, index=index, columns=["kind", "levels", "missing", "note"])

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON data: names, level labels and constants, but no rows."""
        return {
            "columns": [column.to_dict() for column in self.columns],
            "names_in": None if self.names_in is None else list(self.names_in),
            "group_positions": list(self.group_positions),
            "paths": [list(path) for path in self.paths],
        }

    @classmethod
    def from_dict(cls, state: Mapping[str, Any]) -> "Schema":
        columns = [Column.from_dict(column) for column in state["columns"]]
        return cls(columns, state["names_in"], state["group_positions"], state["paths"])

    def _match(self, table: Table, used: list[Column], warn: bool) -> list[int]:
        """Where each used column is in `table`."""
        if self.names_in is None or not table.named:
            width = table.frame.shape[1]
            if width != self.n_features_in:
                raise ValueError(
                    f"X has {width} features, but {ESTIMATOR} is expecting {self.n_features_in} "
                    "features as input."
                )
            if warn and (mismatch := self._unmatched_names(table)):
                warn_caller(f"{mismatch} feature names: its columns are taken in the training order.")
            return [column.position for column in used]
        trained = {str(column.name) for column in self.columns}
        positions, absent = [], []
        for column in used:
            j = table.find(column.name)
            if j is None or ((found := str(table.names[j])) != str(column.name) and found in trained):
                absent.append(str(column.name))
            elif (twin := f"{column.name}.1") not in trained and table.find(twin) is not None:
                raise ValueError(
                    f"X has {column.name!r} and {twin!r}, which is how pandas reads duplicate columns. "
                    "Drop the wrong one."
                )
            else:
                positions.append(j)
        if absent:
            check_layout(table)
            extra = [str(name) for name in table.names if str(name) not in trained]
            raise ValueError(
                "The feature names should match those that were passed during fit.\n"
                + _listing("Feature names unseen at fit time:", extra)
                + _listing("Feature names seen at fit time, yet now missing:", absent)
            )
        check_repeated_header(table)
        return positions

    def _unmatched_names(self, table: Table) -> str:
        """How a warning starts if only one of training and `table` has names worth matching."""
        if any(isinstance(name, str) for name in self.names_in or ()):
            return f"X does not have valid feature names, but {ESTIMATOR} was fitted with"
        pairs = zip(table.names, self.columns, strict=True)
        if self.names_in is None and any(isinstance(name, str) and name != c.name for name, c in pairs):
            return f"X has feature names, but {ESTIMATOR} was fitted without"
        return ""

    def _unseen_paths(self, codes: np.ndarray) -> list[Surprise]:
        """Paths whose labels are each known, but were never seen together."""
        seen = {tuple(path[:depth]) for path in self.paths for depth in range(1, len(path) + 1)}
        surprises = []
        for path, rows in _count_paths(codes).items():
            known = path[: path.index(-1)] if -1 in path else path
            if len(known) > 1 and known not in seen:
                labels = (repr(group.levels[code]) for group, code in zip(self.groups, known, strict=False))
                surprises.append((" > ".join(labels), rows))
        return surprises


def _group_positions(table: Table, group_columns: Any) -> list[int]:
    if group_columns is None:
        return []
    if isinstance(group_columns, set | frozenset):
        raise TypeError("group_columns must be a list, outermost first: a set has no order.")
    single = isinstance(group_columns, str | bytes) or not isinstance(group_columns, Iterable)
    if isinstance(group_columns, tuple) and table.find(group_columns) is not None:
        single = True
    positions = [
        table.locate(label, "group_columns") for label in ([group_columns] if single else group_columns)
    ]
    if len(set(positions)) < len(positions):
        raise ValueError(f"group_columns names a column twice: {group_columns!r}.")
    return positions


def _forced_kinds(table: Table, column_kinds: Mapping[Any, str] | None, groups: list[int]) -> dict[int, str]:
    if column_kinds is not None and not isinstance(column_kinds, Mapping):
        raise TypeError(f"column_kinds must map columns to kinds, got {type(column_kinds).__name__}.")
    kinds = {}
    for label, kind in (column_kinds or {}).items():
        position = table.locate(label, "column_kinds")
        if kind not in KINDS:
            raise ValueError(f"column_kinds gives {label!r} the kind {kind!r}; expected one of {KINDS}.")
        if position in groups and kind != "category":
            raise ValueError(f"{label!r} is in group_columns, so column_kinds cannot make it {kind!r}.")
        kinds[position] = kind
    return kinds | dict.fromkeys(groups, "group")


def _count_paths(codes: np.ndarray) -> dict[tuple[int, ...], int]:
    counts = pd.DataFrame(np.nan_to_num(codes, nan=-1).astype(np.int64)).value_counts(sort=False)
    return {tuple(map(int, path)): int(rows) for path, rows in counts.items()}


def _notes(column: Column) -> str:
    conventions = {",": "decimal comma", ".": "decimal point", "dmy": "day first", "mdy": "month first"}
    notes = [column.reason, conventions.get(column.convention or ""), column.unit and f"in {column.unit}"]
    if column.vocabulary is not None and column.vocabulary.pooled:
        notes.append(f"{len(column.vocabulary.pooled)} rare levels pooled")
    if (column.shift, column.scale) != (0.0, 1.0):
        notes.append("rescaled for precision")
    return "; ".join(filter(None, notes))


def _listing(title: str, names: list[str]) -> str:
    shown = sorted(names)[:_SHOWN] + ["..."] * (len(names) > _SHOWN)
    return title + "\n" + "".join(f"- {name}\n" for name in shown) if names else ""


def _summary(surprises: dict[str, list[Surprise]]) -> str:
    parts = []
    for column, found in surprises.items():
        if found:
            shown = ", ".join(text for text, _ in sorted(found, key=lambda s: (-s[1], s[0]))[:_SHOWN])
            more = f" and {len(found) - _SHOWN} more" if len(found) > _SHOWN else ""
            parts.append(f"{column} in {sum(rows for _, rows in found)} row(s): {shown}{more}")
    more = f"; and {len(parts) - 2 * _SHOWN} more columns" if len(parts) > 2 * _SHOWN else ""
    return (
        f"X has values not seen in training: {'; '.join(parts[: 2 * _SHOWN])}{more}. "
        "An unseen category has no effect, and an unseen group falls back to its parent."
    )
