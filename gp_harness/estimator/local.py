"""Fitting a table that is in this process's memory."""

from typing import Any

import numpy as np
import torch

from ..frames import Schema, read_labels, read_subjects, read_weights
from ..inference import coefficient_tables
from ..training import HarnessGP, Settings, prepare_prediction, train
from .fitted import Fitted


def categorical_dims(schema: Schema) -> list[int]:
    """Which encoded columns hold category codes."""
    return [j for j, column in enumerate(schema.features) if column.kind == "category"]


def fit_local(
    schema: Schema,
    X: Any,
    y: Any,
    sample_weight: Any,
    subjects: Any,
    settings: Settings,
    device: torch.device,
    num_draws: int,
) -> Fitted:
    """Train on the rows of positive weight, and read off the fitted tables."""
    classes, labels = read_labels(y, X)
    weight, subject = read_weights(sample_weight, X), read_subjects(subjects, X)
    weight = np.ones_like(labels) if weight is None else weight / weight.max()
    kept = weight > 0
    if labels[kept].min() == labels[kept].max():
        raise ValueError(
            "The rows of positive sample_weight hold only one class. Give both classes some weight."
        )
    if subject is not None and subject[kept].min() == subject[kept].max():
        raise ValueError("subjects gives every row the same subject. Pass each row's patient, or None.")

    def tensor(values: np.ndarray) -> torch.Tensor:
        rows = values if kept.all() else values[kept]
        return torch.from_numpy(np.ascontiguousarray(rows, dtype=np.float32)).to(device)

    x = tensor(schema.encode(X, warn=False))
    codes = None if subject is None else torch.from_numpy(subject[kept])
    kernel = settings.kernel(x, len(schema.groups), categorical_dims(schema))
    model = HarnessGP(x, tensor(labels), kernel, tensor(weight))
    history = train(model, codes, settings)
    prepare_prediction(model, codes, settings)
    prediction = "full" if model.division is None else "divide"
    return Fitted(
        schema, classes, coefficient_tables(model), history, prediction, settings.seed, num_draws, model
    )
