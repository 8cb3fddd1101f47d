"""The partitions as numbers, and what the client needs to know of them."""

from dataclasses import dataclass

import numpy as np
from distributed import Future

from ..frames import Schema, encode_labels
from ..frames.levels import UNSEEN
from .cluster import Cluster
from .partitions import Part, Tally, in_partition

__all__ = ["Encoded", "Summary", "encode_parts", "with_representatives"]


@dataclass(frozen=True, eq=False)
class Encoded:
    """A part's inputs (`n x d`), 0/1 labels and weights of at most one, in float32, and its subjects."""

    x: np.ndarray
    y: np.ndarray
    weight: np.ndarray
    subject: np.ndarray | None

    def __sizeof__(self) -> int:
        return sum(values.nbytes for values in vars(self).values() if values is not None)


@dataclass(frozen=True, eq=False)
class Summary:
    """Facts about many rows.

    Attributes:
        class_weights: The total weight of each class.
        values: For each feature, its levels or else its two extremes; and NaN if any value is missing.
        checksum: Changes with the rows, but not with their order.
    """

    class_weights: np.ndarray
    values: list[np.ndarray]
    checksum: int


def _encode(part: Part, schema: Schema, classes: np.ndarray, largest_weight: float) -> Encoded:
    with in_partition(part.number):
        x, y = schema.encode(part.X, warn=False), encode_labels(part.y, part.X, classes)
    x, y, weight = (np.ascontiguousarray(v, np.float32) for v in (x, y, part.weight / largest_weight))
    return Encoded(x, y, weight, part.subject)


def _landmarks(values: np.ndarray, is_category: bool) -> np.ndarray:
    if is_category:
        return np.unique(values[values != UNSEEN])
    missing = values[np.isnan(values)][:1]
    return np.unique([np.fmin.reduce(values), np.fmax.reduce(values), *missing])


def _summarise(rows: Encoded, categories: list[bool]) -> Summary:
    digest = np.zeros(len(rows.y), dtype=np.uint64)
    for column in (*rows.x.T, rows.y, rows.weight):
        digest = (digest ^ np.nan_to_num(column, nan=np.inf).view(np.uint32)) * np.uint64(0x9E3779B97F4A7C15)
        digest ^= digest >> np.uint64(32)
    values = [_landmarks(rows.x[:, j], is_category) for j, is_category in enumerate(categories)]
    return Summary(np.bincount(rows.y.astype(int), rows.weight, minlength=2), values, int(digest.sum()))


def _merge(found: list[Summary], categories: list[bool]) -> Summary:
    values = [
        _landmarks(np.concatenate([summary.values[j] for summary in found]), is_category)
        for j, is_category in enumerate(categories)
    ]
    class_weights = np.sum([summary.class_weights for summary in found], axis=0)
    return Summary(class_weights, values, sum(summary.checksum for summary in found) % 2**64)


def encode_parts(
    cluster: Cluster, parts: list[Future], schema: Schema, tally: Tally
) -> tuple[list[Future], Summary]:
    """Encode every part on the workers. A value that cannot be read raises here, before any training."""
    encoded = cluster.map(
        _encode,
        parts,
        schema=cluster.share(schema),
        classes=tally.classes,
        largest_weight=tally.largest_weight,
    )
    categories = [column.kind == "category" for column in schema.features]
    summaries = cluster.map(_summarise, encoded, categories=categories)
    return encoded, cluster.fold(_merge, summaries, "Encoding", categories=categories)


def with_representatives(x: np.ndarray, schema: Schema, summary: Summary) -> np.ndarray:
    """The sample `x` and a few more rows, so that a kernel built from them suits all the data.

    The new rows are copies of sampled ones, with what the sample missed written over them: a group path, a
    level, a missing value, or the range of a column that hardly varies in the sample.
    """
    p = len(schema.features)
    lacking = []
    for j, (column, values) in enumerate(zip(schema.features, summary.values, strict=True)):
        seen = np.unique(x[:, j])
        wanted = column.kind == "category" or np.isfinite(seen).sum() <= 2
        lacking.append(
            values[np.where(np.isnan(values), ~np.isnan(seen).any(), wanted & ~np.isin(values, seen))]
        )
    sampled = set(map(tuple, np.nan_to_num(x[:, p:], nan=-1).astype(int).tolist()))
    paths = np.array([path for path in schema.paths if tuple(path) not in sampled], dtype=x.dtype)
    extra = x[np.arange(max(map(len, [paths, *lacking]))) % len(x)]
    for j, values in enumerate(lacking):
        extra[: len(values), j] = values
    if len(paths):
        extra[: len(paths), p:] = np.where(paths < 0, np.nan, paths)
    return np.concatenate([x, extra])
