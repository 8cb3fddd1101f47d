"""A fit on a Dask DataFrame: hyperparameters from a sample, then coefficients from all the rows."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..estimator.fitted import Fitted
from ..estimator.local import categorical_dims
from ..frames import Schema, warn_of_leaks
from ..frames.schema import forced_kinds
from ..frames.table import Table
from ..inference.coefficients import portable_kernel
from ..inference.newton import MAX_NEWTON_STEPS
from ..training import HarnessGP, Settings, train
from .blocks import fit_blocks
from .census import infer_schema
from .cluster import Cluster
from .draws import LateDraws
from .encoded import Summary, encode_parts, with_representatives
from .partitions import plan_parts, require_frame, tally_parts
from .prior import TrainedPrior
from .projection import only_columns, pushed_down
from .rows import table_solver
from .sample import Sample, draw_sample, sample_size

__all__ = ["fit_distributed"]


def _train_on_sample(
    sample: Sample, schema: Schema, summary: Summary, settings: Settings, device: torch.device
) -> tuple[TrainedPrior, list[dict[str, float]]]:
    """The prior for all the rows, and the history of its training."""

    def tensor(values: np.ndarray) -> torch.Tensor:
        return torch.as_tensor(values, dtype=torch.float32, device=device)

    x = np.ascontiguousarray(schema.encode(sample.X, warn=False), dtype=np.float32)
    warn_of_leaks(schema.features + schema.groups, x, sample.labels)
    kernel = settings.kernel(
        tensor(with_representatives(x[sample.typical], schema, summary)),
        len(schema.groups),
        categorical_dims(schema),
    )
    subjects = None
    if sample.subject is not None:
        subjects = torch.from_numpy(np.unique(sample.subject, return_inverse=True)[1])
    model = HarnessGP(tensor(x), tensor(sample.labels), kernel, tensor(sample.weight))
    given = model.data[2].double().sum()
    history = train(model, subjects, settings)
    design_effect = float(given / model.data[2].double().sum())
    offset = float(np.log(summary.class_weights[1] / summary.class_weights[0]).astype(np.float32))
    return TrainedPrior(portable_kernel(model.covar_module).float(), offset, design_effect), history


def fit_distributed(
    X: Any,
    y: Any,
    sample_weight: Any,
    subjects: Any,
    group_columns: Any,
    column_kinds: Mapping[Any, str] | None,
    settings: Settings,
    device: torch.device,
    num_draws: int,
) -> Fitted:
    """Fit on the current `Client`. The client trains on `device`; the workers use their CPUs.

    The arguments are those of `HarnessClassifier` and its `fit`. No row but the sample's leaves the workers.
    """
    require_frame(X)
    if settings.order > 2:
        raise ValueError(
            f"order={settings.order} cannot be fitted on Dask, since above order 2 a model keeps all its "
            "training rows. Use order=2, or fit a sample: X.sample(frac=...).compute()."
        )
    cluster = Cluster.current(settings.verbose)
    kinds = forced_kinds(Table.read(pd.DataFrame(columns=X.columns)), column_kinds, [])
    X = only_columns(X, [j for j in range(len(X.columns)) if kinds.get(j) != "ignore"], keep_width=True)
    recipes = plan_parts(cluster, *pushed_down(X, y, sample_weight, subjects))
    with cluster.reading(recipes) as parts:
        tally = tally_parts(cluster, parts)
        recipes, parts = list(compress(recipes, tally.lengths)), list(compress(parts, tally.lengths))
        tally = replace(tally, lengths=list(filter(None, tally.lengths)))

        sample = draw_sample(cluster, parts, tally, sample_size(len(X.columns)), settings.seed)
        sample = replace(sample, weight=sample.weight / tally.largest_weight)
        schema = infer_schema(cluster, parts, sample.X, group_columns, column_kinds)
        encoded, summary = encode_parts(cluster, parts, schema, tally)
    del parts  # frees the workers' raw rows
    prior, history = _train_on_sample(sample, schema, summary, settings, device)
    del sample

    if settings.prediction == "divide":
        tables = fit_blocks(cluster, encoded, tally, prior, num_draws, settings.seed)
        return Fitted(schema, tally.classes, tables, history, "divide", settings.seed, num_draws)
    with table_solver(cluster, encoded, tally.lengths, prior, "Fitting all rows") as solver:
        mode = solver.fit(MAX_NEWTON_STEPS)
    draw = LateDraws(recipes, schema, tally, summary.checksum, prior, mode, settings.verbose)
    tables = prior.tables(mode)
    return Fitted(schema, tally.classes, tables, history, "full", settings.seed, num_draws, draw=draw)
