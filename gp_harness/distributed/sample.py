"""The bounded, seeded sample that the client learns column statistics and hyperparameters from."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from distributed import Future

from ..frames import encode_labels
from .cluster import Cluster
from .partitions import Part, Tally

__all__ = ["Sample", "draw_sample", "random_keys", "sample_size"]

# A column whose effect is too weak to show in the sample is closed, so the sample is as large as training
# can use, unless the table is so wide that the client's memory calls for less.
_MOST_ROWS = 200_000
_LEAST_ROWS = 20_000
_MOST_CELLS = 10_000_000
_RARE_SHARE = 0.1  # a rarer class is topped up to this share of the sample's size
_BEYOND = np.uint64(2**63)  # above every key


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows in the order of the data. `typical` marks those that were drawn without regard to their class.

    Drawing more of one class changes a logistic model's intercept alone, so all the rows serve for training.
    """

    X: pd.DataFrame
    labels: np.ndarray
    weight: np.ndarray
    subject: np.ndarray | None
    typical: np.ndarray


def sample_size(columns: int) -> int:
    """How many rows to draw from a table of this width."""
    return min(_MOST_ROWS, max(_LEAST_ROWS, _MOST_CELLS // max(1, columns)))


def random_keys(rows: int, start: int, subject: np.ndarray | None, seed: int) -> np.ndarray:
    """A uniform 63-bit key for each row: a hash of its subject, or else of its place in all the data."""
    names = np.arange(start, start + rows, dtype=np.uint64) if subject is None else subject
    salt = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    return pd.util.hash_array(pd.util.hash_array(names) ^ salt) >> np.uint64(1)


def _keys_and_labels(part: Part, start: int, classes: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    return random_keys(len(part.X), start, part.subject, seed), encode_labels(part.y, part.X, classes)


def _lowest(part: Part, start: int, classes: np.ndarray, seed: int, count: int) -> list[np.ndarray]:
    """The lowest keys of each class."""
    keys, labels = _keys_and_labels(part, start, classes, seed)
    return [np.sort(keys[labels == label])[:count].copy() for label in (0, 1)]


def _merge_lowest(found: list[list[np.ndarray]], count: int) -> list[np.ndarray]:
    return [np.sort(np.concatenate(keys))[:count].copy() for keys in zip(*found, strict=True)]


def _limit(ordered: np.ndarray, size: int) -> np.uint64:
    """The key that at most `size` rows are below. Equal keys, which are one subject's, stay on one side."""
    return ordered[size] if len(ordered) > size else _BEYOND


def _take(part: Part, start: int, classes: np.ndarray, seed: int, limits: np.ndarray) -> Sample:
    """The rows below the limit for their class (the first two) or that for all rows (the last)."""
    keys, labels = _keys_and_labels(part, start, classes, seed)
    typical = keys < limits[2]
    taken = typical | (keys < limits[labels.astype(int)])
    subject = None if part.subject is None else part.subject[taken]
    return Sample(part.X.iloc[taken], labels[taken], part.weight[taken], subject, typical[taken])


def _join(pieces: list[Sample]) -> Sample:
    X = pd.concat([piece.X for piece in pieces], ignore_index=True)
    for j, dtype in enumerate(pieces[0].X.dtypes):
        if isinstance(dtype, pd.CategoricalDtype):  # lost where the partitions' categories differ
            X.isetitem(j, X.iloc[:, j].astype("category").array)

    def joined(name: str) -> np.ndarray:
        return np.concatenate([getattr(piece, name) for piece in pieces])

    subject = None if pieces[0].subject is None else joined("subject")
    return Sample(X, joined("labels"), joined("weight"), subject, joined("typical"))


def draw_sample(cluster: Cluster, parts: list[Future], tally: Tally, size: int, seed: int) -> Sample:
    """Up to `size` rows, as whole subjects, and more of a rare class. The partitioning plays no part."""
    shared = {"classes": tally.classes, "seed": seed}
    found = cluster.map(_lowest, parts, tally.starts, count=size + 1, **shared)
    lowest = cluster.fold(_merge_lowest, found, count=size + 1)
    if not all(map(len, lowest)):
        raise ValueError(
            "The rows of positive sample_weight hold only one class. Give both classes some weight."
        )
    everyone = np.sort(np.concatenate(lowest))
    limits = np.array([*(_limit(keys, int(_RARE_SHARE * size)) for keys in lowest), _limit(everyone, size)])
    taking = cluster.map(_take, parts, tally.starts, limits=limits, **shared)
    sample = _join(cluster.gather(taking, "Sampling"))
    if sample.subject is not None and (
        len(np.unique(sample.subject[sample.typical])) < 2 or sample.labels.min() == sample.labels.max()
    ):
        raise ValueError(
            f"subjects puts so many rows under one subject that a sample of {size:,} rows cannot hold two "
            "subjects and both classes. Pass each row's patient, or None."
        )
    return sample
