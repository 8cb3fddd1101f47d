"""Fitting a table that is in this process's memory."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from ..frames import Schema, read_labels, read_subjects, read_weights, warn_of_leaks
from ..frames.table import Table
from ..inference import coefficient_tables
from ..training import HarnessGP, Settings, prepare_prediction, train
from .fitted import Fitted


def categorical_dims(schema: Schema) -> list[int]:
    """Which encoded columns hold category codes."""
    return [j for j, column in enumerate(schema.features) if column.kind == "category"]


def fit_local(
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
    """Train on the rows of positive weight, and read off the fitted tables."""
    schema = Schema.infer(X, group_columns, column_kinds)
    classes, labels = read_labels(y, X)
    weight, subject = read_weights(sample_weight, X), read_subjects(subjects, X)
    weight = np.ones_like(labels) if weight is None else (weight / weight.max()).astype(np.float32)
    kept = weight > 0
    if labels[kept].min() == labels[kept].max():
        raise ValueError(
            "The rows of positive sample_weight hold only one class. Give both classes some weight."
        )
    if subject is not None and subject[kept].min() == subject[kept].max():
        raise ValueError("subjects gives every row the same subject. Pass each row's patient, or None.")
    if not kept.all():  # rows of no weight leave no trace, not even a level or a group
        X = Table.read(X).take(kept)
        schema = Schema.infer(X, group_columns, column_kinds)

    def tensor(values: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(np.ascontiguousarray(values, dtype=np.float32)).to(device)

    x = tensor(encoded := schema.encode(X, warn=False))
    warn_of_leaks(schema.features + schema.groups, encoded, labels[kept])
    del encoded
    codes = None if subject is None else torch.from_numpy(subject[kept])
    kernel = settings.kernel(x, len(schema.groups), categorical_dims(schema))
    model = HarnessGP(x, tensor(labels[kept]), kernel, tensor(weight[kept]))
    history = train(model, codes, settings)
    prepare_prediction(model, codes, settings)
    prediction = "full" if model.division is None else "divide"
    return Fitted(
        schema, classes, coefficient_tables(model), history, prediction, settings.seed, num_draws, model
    )
