"""The report's sections on how well a classifier predicts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .. import plots
from ..evaluation import calibration_table, capacity_table, decision_curve, evaluate
from .decisions import benefit, follow_up, group_follow_up
from .html import bullets, figure
from .scores import MODEL, Performance, bins, by_group, group_table, overall_table, own_scores

__all__ = ["binary_performance"]


def _headline(scores: pd.DataFrame) -> str:
    """The model's overall AUROC, in words."""
    if not (times := own_scores(scores, "auroc", "{:.0%} of the time".format)):
        return "It cannot be scored here, since that needs records both with and without the event."
    return (
        f"Given one record with the event and one without, it gives the first the higher risk {times}. "
        "Guessing would manage 50%."
    )


def binary_performance(
    y: np.ndarray,
    models: Mapping[str, Any],
    groups: Any = None,
    *,
    crossed: Any = None,
    subjects: Any = None,
    periods: Any = None,
    min_group_size: int = 30,
    n_bootstrap: int = 200,
) -> Performance:
    """For probabilities of the event, which is 1 in `y`."""
    scores = evaluate(
        y,
        models,
        groups,
        crossed=crossed,
        subjects=subjects,
        periods=periods,
        min_group_size=min_group_size,
        n_bootstrap=n_bootstrap,
    )
    bands = calibration_table(y, models, periods=periods, n_bins=bins(len(y)))
    rates = calibration_table(y, {MODEL: models[MODEL]}, groups, crossed=crossed, n_bins=1)
    capacity = capacity_table(y, models, groups, crossed=crossed)
    curve = decision_curve(y, models, thresholds=np.arange(1, 1000) / 1000)
    caption = (
        "How often the event happened in each group (dot, with its 95% interval) and how often the model "
        "expected it (black mark). A mark far outside its line means that the group's risk is misjudged."
    )
    section = [
        overall_table(scores, subjects is not None),
        bullets(
            [
                ("AUROC", "is how well records are ranked by risk: 0.5 is chance and 1 is perfect."),
                (
                    "Average precision",
                    "is how many of the records flagged as high risk have the event. Chance gives the event "
                    f"rate, here {y.mean():.2f}.",
                ),
                ("Brier score", "is the average squared error of the predicted risk. Lower is better."),
                (
                    "Calibration slope",
                    "should be near 1. Below 1 the risks are too extreme; above 1 they are too cautious.",
                ),
            ]
        ),
        figure(
            lambda ax: plots.calibration(bands, ax=ax),
            5,
            4.6,
            "Observed against predicted risk. The calibration slope in the table above sums it up.",
            "Do the risks mean what they say? Records are sorted by predicted risk into bands of equal size. "
            "Points on the diagonal mean that the event happened as often as predicted.",
        ),
        *by_group(scores, "auroc", rates, min_group_size, caption),
    ]
    return Performance(
        _headline(scores),
        section,
        [*group_table(scores, min_group_size), *group_follow_up(capacity, min_group_size)],
        [*follow_up(capacity, min_group_size), *benefit(curve)],
    )
