"""Lazy predictions, for which a worker needs only the schema and the coefficient tables."""

from dataclasses import replace
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import torch

from ..estimator.fitted import Fitted
from ..frames.table import Table
from .cluster import one_thread
from .partitions import require_frame
from .projection import only_columns, pushed_down

__all__ = ["predict_lazily"]

_RESULTS = ("proba", "logit", "class", "std")


@one_thread()
def _predict(X: pd.DataFrame, fitted: Fitted, what: str) -> np.ndarray:
    x = fitted.encode(X)
    logit = fitted.latent_mean(x)
    if what == "proba":
        return torch.stack([-logit, logit], dim=1).sigmoid().numpy()
    if what == "std":
        return torch.stack([logit, fitted.latent_variance(x).sqrt()], dim=1).numpy()
    return fitted.classes[(logit > 0).long().numpy()] if what == "class" else logit.numpy()


def predict_lazily(fitted: Fitted, X: Any, what: str) -> Any:
    """A Dask array with a block for each partition of X, wherever the model was fitted.

    Args:
        fitted: The model.
        X: A Dask DataFrame. Its column names are checked at once, and its values when they are computed.
        what: "proba" (`n x 2`), "logit", "class", or "std" for a pair of arrays: the logit and its posterior
            standard deviation.
    """
    require_frame(X)
    if what not in _RESULTS:
        raise ValueError(f"what must be one of {_RESULTS}, got {what!r}.")
    if fitted.order > 2:
        raise ValueError(
            f"A model of order={fitted.order} predicts from its training rows, so it cannot take a Dask "
            "DataFrame. Pass pandas DataFrames, such as X.partitions[i].compute(), or refit with order=2."
        )
    tables = fitted.tables_with_draws(required=True) if what == "std" else replace(fitted.tables, draws=None)
    light = replace(fitted, tables=tables, history=[], model=None, draw=None)
    empty = _predict(X._meta, light, what)
    positions, _ = light.encoder.locate(Table.read(pd.DataFrame(columns=X.columns)))
    (X,) = pushed_down(only_columns(X, list(positions.values()), keep_width=fitted.schema.names_in is None))
    shipped = dask.delayed(light, traverse=False)
    blocks = [
        da.from_delayed(dask.delayed(_predict)(frame, shipped, what), (np.nan, *empty.shape[1:]), meta=empty)
        for frame in X.to_delayed(optimize_graph=False)  # the optimiser may merge partitions
    ]
    result = da.concatenate(blocks, allow_unknown_chunksizes=True)
    return (result[:, 0], result[:, 1]) if what == "std" else result
