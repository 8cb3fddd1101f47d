"""Fitting rows that are in this process's memory."""

import numpy as np
import torch

from ..frames import Schema, read_subjects, read_weights, warn_of_leaks
from ..frames.alarms import warn_of_outliers, warn_of_weights
from ..frames.table import Table
from ..frames.targets import count_rows
from ..inference import coefficient_tables
from ..training import HarnessGP, prepare_prediction, train
from ..training.fit import degrees_of_freedom
from .fitted import Fitted
from .options import Options
from .outcomes import Outcome, Residuals
from .outcomes.amounts import Amounts
from .rows import Encoded, Rows, log_exposure

_MOST_LEVERAGE = 0.9


def trained_model(
    rows: Encoded, schema: Schema, outcome: Outcome, options: Options, typical: np.ndarray | None = None
) -> tuple[HarnessGP, list[dict[str, float]]]:
    """A model with its hyperparameters learned, and the history. Its kernel suits the inputs `typical`."""
    for which, values in outcome.giveaways(rows.y):
        warn_of_leaks(schema.inputs, rows.x[which], values)
    warn_of_weights(rows.weight)
    if isinstance(outcome, Amounts) and rows.offset is None:
        warn_of_outliers(rows.y)
    x, y, weight, offset = rows.tensors(options.device)
    categories = [j for j, column in enumerate(schema.features) if column.kind == "category"]
    kernel = options.settings.kernel(
        x if typical is None else x.new_tensor(typical), len(schema.groups), categories, len(schema.crossed)
    )
    with x.device:
        model = HarnessGP(x, y, kernel, weight, outcome.likelihood().to(x), offset)
    subjects = (
        None if rows.subject is None else torch.from_numpy(np.unique(rows.subject, return_inverse=True)[1])
    )
    return model, train(model, subjects, options.settings)


def residuals(fitted: Fitted, rows: Encoded, leverage: float) -> Residuals:
    """Training rows beside their fit."""
    latent = fitted.standard_mean(torch.from_numpy(rows.x.astype(np.float64))).numpy()
    latent = latent if rows.offset is None else latent + rows.offset
    return Residuals(
        latent, rows.y.astype(np.float64), rows.weight.astype(np.float64), min(leverage, _MOST_LEVERAGE)
    )


def _read(rows: Rows, outcome: Outcome, options: Options) -> tuple[Encoded, Schema, Outcome]:
    X, schema = rows.X, options.schema(rows.X)
    weight = read_weights(rows.sample_weight, X)
    weight = np.ones(count_rows(X)) if weight is None else weight / weight.max()
    weight = weight.astype(np.float32)
    outcome, y = outcome.read(rows.y, X, weight.astype(np.float64))
    kept, beside = weight > 0, (read_subjects(rows.subjects, X), log_exposure(rows.exposure, X))
    subject, offset = (None if values is None else values[kept] for values in beside)
    if subject is not None and subject.min() == subject.max():
        raise ValueError("subjects gives every row the same subject. Pass each row's patient, or None.")
    if not kept.all():  # rows of no weight leave no trace, not even a level or a group
        X = Table.read(X).take(kept)
        schema = options.schema(X)
    x = np.ascontiguousarray(schema.encode(X, warn=False), dtype=np.float32)
    return Encoded(x, y, weight[kept], subject, offset), schema, outcome


def fit_local(given: Rows, outcome: Outcome, options: Options) -> Fitted:
    """Train on the rows of positive weight, and read off the fitted tables."""
    rows, schema, outcome = _read(given, outcome, options)
    model, history = trained_model(rows, schema, outcome, options)
    prepare_prediction(model, model.train_subjects, options.settings)
    prediction = "full" if model.division is None else "divide"
    tables, seed = coefficient_tables(model), options.settings.seed
    fitted = Fitted(schema, outcome, tables, history, prediction, seed, options.num_draws, model)

    def fit_of_rows() -> Residuals:
        size = float(model.data[2].double().sum()) / model.design_effect
        return residuals(fitted, rows, degrees_of_freedom(model, history) / size)

    fitted.outcome = outcome.finished(model.likelihood, fit_of_rows)
    return fitted
