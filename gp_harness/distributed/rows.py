"""The all-rows fit: the local solver, on sums that the workers add up.

Every task is a pure function of a shard of rows and the current table, so Dask can redo a lost one.
"""

import math
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from distributed import Future
from torch import Tensor
from tqdm import tqdm

from ..inference.iterative import LocalRows, TableSolver
from ..kernels import HarnessKernel
from .cluster import Cluster, one_thread
from .encoded import Encoded
from .prior import TrainedPrior

__all__ = ["ClusterRows", "row_bytes", "table_solver"]

_SHARD_BYTES = 2**27  # a larger partition is split, which bounds a task's memory
_USABLE_SHARE = 0.6  # of a worker's memory; beyond it Dask spills to disk, and would do so in every pass
_ROW_VECTORS = 10  # a row's label, weight, residual, place and so on, in float32 values


class _Shard:
    """Some rows' design, with a cache of their residuals at the table last asked for."""

    def __init__(self, rows: Encoded, which: slice, prior: TrainedPrior) -> None:
        x, self.observations = prior.observe(rows, which)
        self.design = prior.operator(x).design()
        self._cache: tuple[str, LocalRows, float] | None = None

    def __sizeof__(self) -> int:  # the scheduler moves whatever it takes to be small
        return self.design.main.nbytes + self.design.pair.nbytes + 4 * _ROW_VECTORS * len(self.design.slot)

    def at(self, name: str, table: np.ndarray) -> tuple[LocalRows, float]:
        """The rows moved to `table`, which `name` identifies, and their loss."""
        cache = self._cache
        if cache is None or cache[0] != name:
            rows = LocalRows(self.design, self.observations)
            cache = self._cache = name, rows, rows.move_to(torch.tensor(table))
        return cache[1:]


@one_thread()
def _lay_out(rows: Encoded, which: slice, prior: TrainedPrior) -> _Shard:
    return _Shard(rows, which, prior)


@one_thread()
def _answer(shard: _Shard, number: int, name: str, table: np.ndarray, question: str, given: Any) -> Any:
    """One shard's share of a `Rows` method. Tables travel as NumPy arrays."""
    rows, loss = shard.at(name, table)
    if question == "loss":
        return loss
    if question == "product":
        return rows.product(torch.tensor(given)).numpy()
    if question == "noise":
        count, seed = given
        return rows.noise(count, int(np.random.SeedSequence([seed, number]).generate_state(1)[0])).numpy()
    return (rows.gradient() if question == "gradient" else rows.diagonal()).numpy()


def row_bytes(kernel: HarnessKernel) -> int:
    """The memory that one row takes on a worker: its inputs, its function values and a few numbers."""
    terms = kernel._terms()
    return 4 * (kernel.num_dims + len(terms.functions) + len(terms.paired) + _ROW_VECTORS)


class ClusterRows:
    """`Rows` that stay on the workers. Each method is one pass over them, and ticks `bar`."""

    def __init__(self, cluster: Cluster, shards: list[Future], bar: tqdm) -> None:
        self.cluster, self.shards, self.bar = cluster, shards, bar

    def _sum(self, question: str, given: Any = None) -> Any:
        shared = {"name": self._name, "table": self._table, "question": question, "given": given}
        answers = self.cluster.map(_answer, self.shards, range(len(self.shards)), **shared)
        total = self.cluster.fold(sum, answers)
        self.bar.update()
        return total

    def move_to(self, table: Tensor) -> float:
        self._name, self._table = uuid.uuid4().hex, self.cluster.share(table.numpy())
        loss = self._sum("loss")
        self.bar.set_postfix(loss=f"{loss:,.1f}", refresh=False)
        return loss

    def gradient(self) -> Tensor:
        return torch.tensor(self._sum("gradient"))

    def diagonal(self) -> Tensor:
        return torch.tensor(self._sum("diagonal"))

    def product(self, table: Tensor) -> Tensor:
        return torch.tensor(self._sum("product", self.cluster.share(table.numpy())))

    def noise(self, count: int, seed: int) -> Tensor:
        return torch.tensor(self._sum("noise", [count, seed]))


@contextmanager
def table_solver(
    cluster: Cluster, encoded: list[Future], lengths: list[int], prior: TrainedPrior, title: str
) -> Iterator[TableSolver]:
    """A solver for all the rows, whose designs the workers hold until the block ends."""
    size = row_bytes(prior.kernel)
    needed, usable = size * sum(lengths), _USABLE_SHARE * cluster.memory()
    if needed > usable:
        raise MemoryError(
            f"Fitting {sum(lengths):,} rows at once needs about {needed / 2**30:,.1f} GB on the workers, and "
            f'{usable / 2**30:,.1f} GB are usable. Add workers or memory, or use prediction="divide".'
        )
    sources, slices = [], []
    for rows, length in zip(encoded, lengths, strict=True):
        count = min(length, math.ceil(length * size / _SHARD_BYTES))
        sources += [rows] * count
        slices += [slice(length * k // count, length * (k + 1) // count) for k in range(count)]
    shards = cluster.watch(cluster.map(_lay_out, sources, slices, prior=cluster.share(prior)), "Laying out")
    try:
        with tqdm(desc=title, unit=" passes", disable=not cluster.verbose) as bar:
            yield TableSolver(ClusterRows(cluster, shards, bar), prior.kernel._tree, prior.variances())
    finally:
        shards.clear()  # a traceback may keep the solver alive
