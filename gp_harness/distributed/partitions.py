"""Each partition of X with its own labels, weights and subjects."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.delayed import Delayed
from dask.sizeof import sizeof

from ..frames import count_labels, hash_subjects, read_labels, read_weights
from .cluster import Cluster

__all__ = ["Part", "Tally", "in_partition", "plan_parts", "require_frame", "tally_parts"]

_MEND = (
    "Take X and {0} from one Dask DataFrame, after any filtering or repartitioning: df[columns], df[name]."
)


@dataclass(frozen=True, eq=False)
class Part:
    """A partition's rows of positive weight. `label_counts` covers its other rows too."""

    number: int
    X: pd.DataFrame
    y: pd.Series
    weight: np.ndarray
    subject: np.ndarray | None
    label_counts: pd.Series

    def __sizeof__(self) -> int:
        return sum(map(sizeof, (self.X, self.y, self.weight, self.subject)))


@dataclass(frozen=True, eq=False)
class Tally:
    """The rows in each part, the two classes, and the largest weight."""

    lengths: list[int]
    classes: np.ndarray
    largest_weight: float

    @property
    def starts(self) -> list[int]:
        """The place of each part's first row among all the rows."""
        return np.cumsum([0, *self.lengths[:-1]]).tolist()


@contextmanager
def in_partition(number: int) -> Iterator[None]:
    """Say where a bad value is, since the positions in a message count from its partition's start."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"In partition {number}: {error}") from None


def require_frame(X: Any) -> None:
    """Refuse other Dask collections."""
    if not isinstance(X, dd.DataFrame):
        raise TypeError(
            f"X must be a Dask DataFrame, got a Dask {type(X).__name__}. Convert an array with "
            "dask.dataframe.from_dask_array(X), or a Series with X.to_frame()."
        )


def _pack(number: int, X: pd.DataFrame, y: Any, sample_weight: Any, subjects: Any) -> Part:
    with in_partition(number):
        for name, values in (("y", y), ("sample_weight", sample_weight), ("subjects", subjects)):
            if np.ndim(values) and len(values) != len(X):
                raise ValueError(f"X has {len(X)} rows, but {name} has {len(values)}. {_MEND.format(name)}")
            if isinstance(values, pd.Series | pd.DataFrame) and len(X) and not values.index.equals(X.index):
                raise ValueError(f"the index of {name} does not match that of X. {_MEND.format(name)}")
        if len(X) == 0:
            return Part(number, X, pd.Series(), np.zeros(0), None, pd.Series())
        labels, counts = count_labels(y, X)
        weight = read_weights(sample_weight, X, whole=False)
        subject = hash_subjects(subjects, X)
    weight = np.ones(len(X)) if weight is None else weight
    kept: Any = slice(None) if weight.all() else weight > 0
    subject = None if subject is None else subject[kept]
    return Part(
        number, X.iloc[kept], labels.iloc[kept].set_axis(X.index[kept]), weight[kept], subject, counts
    )


def _pieces(collection: Any) -> list[Delayed]:
    # The optimiser merges the Parquet files of a narrow selection, which would part y's rows from X's.
    pieces = collection.to_delayed(optimize_graph=False)
    return pieces.ravel().tolist() if isinstance(pieces, np.ndarray) else pieces


def plan_parts(cluster: Cluster, X: Any, y: Any, sample_weight: Any, subjects: Any) -> list[Delayed]:
    """The recipe for each `Part`. An array of known length is cut to fit X, at the cost of a pass over X."""
    frames = _pieces(X)
    lengths: list[int] = []

    def split(values: Any, name: str) -> list[Any]:
        if isinstance(values, da.Array) and values.ndim != 1:
            raise ValueError(f"{name} should be a 1d array, got an array of shape {values.shape} instead.")
        if isinstance(values, dd.Series | dd.DataFrame) or (
            isinstance(values, da.Array) and np.isnan(values.size)
        ):
            if len(pieces := _pieces(values)) != len(frames):
                raise ValueError(
                    f"X has {len(frames)} partitions, but {name} has {len(pieces)}. {_MEND.format(name)}"
                )
            return pieces
        if values is None or np.isscalar(values):
            return [values] * len(frames)
        if not lengths:
            counting = cluster.client.compute([dask.delayed(len)(frame) for frame in frames])
            lengths.extend(cluster.gather(counting, "Counting rows"))
        if len(values) != sum(lengths):
            raise ValueError(f"X has {sum(lengths)} rows, but {name} has {len(values)}. {_MEND.format(name)}")
        rows = getattr(values, "iloc", values)
        slices = [rows[start:end] for start, end in pairwise(np.cumsum([0, *lengths]).tolist())]
        if isinstance(values, da.Array):
            return [_pieces(piece.rechunk(-1))[0] for piece in slices]
        return [dask.delayed(piece, traverse=False) for piece in slices]

    columns = split(y, "y"), split(sample_weight, "sample_weight"), split(subjects, "subjects")
    return [dask.delayed(_pack)(i, *row) for i, row in enumerate(zip(frames, *columns, strict=True))]


def _count(part: Part) -> tuple[int, pd.Series, float]:
    return len(part.X), part.label_counts, float(part.weight.max(initial=0))


def tally_parts(cluster: Cluster, parts: list[Any]) -> Tally:
    """Read every part, and find what the labels and weights are over all of them."""
    lengths, counts, largest = zip(*cluster.gather(cluster.map(_count, parts), "Reading"), strict=True)
    if not any(map(len, counts)):
        raise ValueError("X has no rows: all its partitions are empty. Check the filters that made it.")
    if not any(lengths):
        raise ValueError("sample_weight is zero for every row; at least one weight must be above zero.")
    totals = pd.concat(filter(len, counts)).groupby(level=0, sort=False, observed=True).sum()
    # Repeating each value by its rank keeps the commonest spelling of a class the commonest.
    labels = pd.Series(totals.index.repeat(totals.rank(method="dense").astype(int)))
    return Tally(list(lengths), read_labels(labels, labels.to_frame())[0], max(largest))
