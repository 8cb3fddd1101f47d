"""Accept the containers that tables come in, and find columns in them by name."""

import difflib
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .text import clean_text, fold

__all__ = ["ESTIMATOR", "Table", "is_polars", "plain_name", "polars_series"]

ESTIMATOR = "HarnessClassifier"


def is_polars(data: Any) -> bool:
    return type(data).__module__.partition(".")[0] == "polars"


def polars_series(series: Any) -> pd.Series:
    """Convert a Polars series without needing pyarrow."""
    dtype = series.dtype
    if dtype.is_float() or (dtype.is_integer() and not series.null_count()):
        return pd.Series(series.to_numpy())
    declared = str(dtype).startswith(("Categorical", "Enum"))
    return pd.Series(series.to_list(), dtype="category" if declared else object)


def plain_name(label: Any) -> Hashable:
    """A column label as JSON can hold it: integers stay, and all else becomes text."""
    if isinstance(label, int | np.integer):
        return int(label)
    if isinstance(label, tuple):  # A MultiIndex gives 2 or np.int64(2), by how it is asked.
        return str(tuple(part.item() if isinstance(part, np.generic) else part for part in label))
    return clean_text(label) if isinstance(label, bytes) else str(label)


@dataclass(frozen=True)
class Table:
    """The caller's table as a DataFrame that is only ever read. `named` is false for arrays."""

    frame: pd.DataFrame
    named: bool

    @classmethod
    def read(cls, X: Any) -> "Table":
        if isinstance(X, pd.DataFrame):
            return cls(X, True)
        if hasattr(X, "__dask_graph__"):
            raise TypeError("X is a Dask collection, but this needs a table in memory. Pass X.compute().")
        if is_polars(X) and hasattr(X, "collect"):
            raise TypeError("X is a Polars LazyFrame. Call .collect() on it first.")
        if is_polars(X) and hasattr(X, "get_columns"):
            return cls(pd.DataFrame({s.name: polars_series(s) for s in X.get_columns()}, copy=False), True)
        if hasattr(X, "column_names") and hasattr(X, "to_pandas"):
            return cls(X.to_pandas(), True)
        if isinstance(X, np.ndarray) and X.dtype.names:
            return cls(pd.DataFrame(X), True)
        array = _as_array(X)
        return cls(
            pd.DataFrame(array, dtype=object if array.dtype.kind in "OSUT" else None, copy=False), False
        )

    @cached_property
    def names(self) -> list[Hashable]:
        """Column names without padding or byte-order marks; x0, x1, ... for arrays."""
        if not self.named:
            return [f"x{j}" for j in range(self.frame.shape[1])]
        names = map(plain_name, self.frame.columns)
        return [clean_text(name) if isinstance(name, str) else name for name in names]

    def column(self, position: int) -> pd.Series:
        series = self.frame.iloc[:, position]
        if isinstance(series.dtype, pd.SparseDtype):
            return series.sparse.to_dense()
        return series.astype(np.float32) if series.dtype == np.float16 else series

    def take(self, rows: np.ndarray) -> pd.DataFrame | np.ndarray:
        """The rows under a mask, in a container that `read` takes the same way."""
        return self.frame.iloc[rows] if self.named else self.frame.to_numpy()[rows]

    def find(self, label: Any) -> int | None:
        """The position of a name; failing that, of the only name that differs just in case or spaces."""
        text = clean_text(str(plain_name(label)))
        exact, folded = self._positions
        if len(exact.get(text, ())) > 1:
            raise ValueError(f"X has duplicate columns named {text!r}. Rename or drop all but one.")
        positions = exact.get(text) or folded.get(fold(text), [])
        return positions[0] if len(positions) == 1 else None

    def locate(self, label: Any, option: str) -> int:
        """The position of a column that the user named in `option`."""
        width = self.frame.shape[1]
        if not self.named and isinstance(label, int | np.integer) and -width <= label < width:
            return int(label) % width
        if (position := self.find(label)) is not None:
            return position
        names = [str(name) for name in self.names]
        if not self.named:
            hint = f"X has no column names, so give a position from 0 to {width - 1}."
        elif close := difflib.get_close_matches(str(label), names, n=1):
            hint = f"Did you mean {close[0]!r}?"
        else:
            hint = f"Its columns are {names[:10]}{' and more' if width > 10 else ''}."
        raise ValueError(f"{option} names {label!r}, which is not a column of X. {hint}")

    def check_trainable(self) -> None:
        shape = self.frame.shape
        for size, what in zip(shape, ("sample(s)", "feature(s)"), strict=True):
            if size == 0:
                raise ValueError(
                    f"Found array with 0 {what} (shape={shape}) while a minimum of 1 is required "
                    f"by {ESTIMATOR}."
                )
        if repeated := [name for name, count in Counter(map(str, self.names)).items() if count > 1]:
            raise ValueError(f"X has duplicate columns named {repeated[0]!r}. Rename or drop all but one.")

    @cached_property
    def _positions(self) -> tuple[dict[str, list[int]], dict[str, list[int]]]:
        exact: dict[str, list[int]] = {}
        folded: dict[str, list[int]] = {}
        for position, name in enumerate(map(str, self.names)):
            exact.setdefault(name, []).append(position)
            folded.setdefault(fold(name), []).append(position)
        return exact, folded


def _as_array(X: Any) -> np.ndarray:
    if hasattr(X, "toarray") and hasattr(X, "nnz"):
        raise TypeError(f"Sparse data was passed for X, but {ESTIMATOR} needs dense data. Use X.toarray().")
    if X is None or isinstance(X, str | bytes | Mapping) or hasattr(X, "__fspath__"):
        raise TypeError(f"X must be a DataFrame or a 2D array, got {type(X).__name__}.")
    if isinstance(X, np.ma.MaskedArray):
        X = np.where(np.ma.getmaskarray(X), np.nan, X.data.astype(object))
    array = np.array(X, dtype=object) if isinstance(X, Sequence) else np.asarray(X)
    if array.ndim == 1 and len(array) and isinstance(array[0], list | tuple | np.ndarray):
        raise ValueError("The rows of X differ in length. Give every row one value per column.")
    if array.ndim != 2:
        raise ValueError(
            f"Expected 2D array, got {array.ndim}D array instead. Reshape your data with "
            "array.reshape(-1, 1) for a single feature or array.reshape(1, -1) for a single sample; "
            "with a DataFrame, use X[[name]] or X.iloc[[i]]."
        )
    if array.dtype.kind == "c":
        raise ValueError("Complex data not supported: X has a complex dtype.")
    return array.astype(array.dtype.newbyteorder("="), copy=False) if not array.dtype.isnative else array
