"""The report's sections on how well a model predicts an amount, a count or a time to an event.

They take plain arrays. `models` maps names to predictions, and holds the report's own under `MODEL`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .. import plots
from ..evaluation import evaluate_regression, evaluate_survival, regression_calibration, survival_calibration
from ..plots.text import plain, short
from .decisions import follow_up_by_horizon
from .html import bullets, figure
from .scores import MODEL, Performance, amount_style, bins, by_group, group_table, overall_table, own_scores

__all__ = ["regression_performance", "survival_performance"]


def _label(ax: Axes, **texts: str) -> None:
    """Label the axes x or y with words that may be the user's."""
    for name, text in texts.items():
        plain(getattr(ax, f"{name}axis").set_label_text(short(text, 56)))


def _regression_terms(counts: bool, exposed: bool, level: float | None) -> list[tuple[str, str]]:
    terms = [
        ("RMSE", "is the root mean squared error: a typical error, in which large misses weigh more."),
        ("Average error", "is how far a prediction lies from what happened, in either direction."),
        (
            "R²",
            "is the share of the differences between records that the model accounts for: 1 is perfect, 0 is "
            "no better than giving everyone the average, and below 0 is worse.",
        ),
    ]
    if counts:
        text = "is the same idea made for counts, in which a few very large ones weigh less."
        text += " Unlike R², it gives no credit for knowing each record's exposure." * exposed
        terms.append(("Deviance explained", text))
    if level is not None:
        text = f"is how often the outcome fell in the range predicted for it. It should be near {level:.0%}."
        text += " Ranges of whole numbers tend to hold somewhat more." * counts
        terms.append(("Inside the range", text))
    return terms


def regression_performance(
    y: np.ndarray,
    models: Mapping[str, Any],
    groups: Any = None,
    *,
    crossed: Any = None,
    counts: bool = False,
    exposure: np.ndarray | None = None,
    interval: tuple[np.ndarray, np.ndarray, float] | None = None,
    unit: str = "",
    subjects: Any = None,
    periods: Any = None,
    min_group_size: int = 30,
    n_bootstrap: int = 200,
) -> Performance:
    """For predicted means. `interval` is the model's lower ends, upper ends and their level, such as 0.9."""
    scores = evaluate_regression(
        y,
        models,
        groups,
        crossed=crossed,
        counts=counts,
        exposure=exposure,
        lower=None if interval is None else {MODEL: interval[0]},
        upper=None if interval is None else {MODEL: interval[1]},
        subjects=subjects,
        periods=periods,
        min_group_size=min_group_size,
        n_bootstrap=n_bootstrap,
    )
    bands = regression_calibration(y, models, periods=periods, n_bins=bins(len(y)))
    means = regression_calibration(y, {MODEL: models[MODEL]}, groups, crossed=crossed, n_bins=1)
    average = ("average count" if counts else "average") + (f" ({unit})" if unit else "")

    def amount(value: float) -> str:
        return f"{value:{amount_style(value)}} {unit}".rstrip()

    def draw_bands(ax: Axes) -> None:
        _label(plots.calibration(bands, ax=ax), x=f"Predicted {average}", y=f"Observed {average}")

    def draw_means(table: pd.DataFrame, ax: Axes) -> None:
        _label(plots.event_rates(table, ax=ax), x=f"Observed and predicted {average}")

    section = [
        overall_table(scores, subjects is not None),
        bullets(_regression_terms(counts, exposure is not None, None if interval is None else interval[2])),
        figure(
            draw_bands,
            5,
            4.6,
            "The observed against the predicted average, in bands of the prediction.",
            "Are the predictions right on average? Records are sorted by prediction into bands of equal "
            "size. Points on the diagonal mean that a band's outcomes averaged what was predicted.",
        ),
        *by_group(
            scores,
            "deviance_explained" if counts else "r2",
            means,
            min_group_size,
            "Each group's average outcome (dot, with its 95% interval) and the average that the model "
            "expected (black mark). A mark far outside its line means that the group is misjudged.",
            draw_means,
        ),
    ]
    headline = (
        f"On average, its predictions miss by {own_scores(scores, 'mae', amount)}. Giving every record the "
        f"average outcome would miss by {amount(np.abs(y - np.mean(y)).mean())}."
    )
    return Performance(headline, section, group_table(scores, min_group_size))


def survival_performance(
    time: np.ndarray,
    event: np.ndarray,
    models: Mapping[str, Any],
    groups: Any = None,
    *,
    crossed: Any = None,
    horizon: float,
    unit: str = "",
    subjects: Any = None,
    periods: Any = None,
    min_group_size: int = 30,
    n_bootstrap: int = 200,
) -> Performance:
    """For risks of the event by `horizon`. `unit` is that of the times, such as "days"."""
    y = {"time": time, "event": event}
    scores = evaluate_survival(
        y,
        models,
        groups,
        crossed=crossed,
        horizon=horizon,
        subjects=subjects,
        periods=periods,
        min_group_size=min_group_size,
        n_bootstrap=n_bootstrap,
    )
    bands = survival_calibration(y, models, horizon=horizon, periods=periods, n_bins=bins(len(time)))
    rates = survival_calibration(
        y, {MODEL: models[MODEL]}, groups, crossed=crossed, horizon=horizon, n_bins=1
    )
    when = f"by {horizon:,g} {unit}" if unit else f"by time {horizon:,g}"
    lost = np.mean((event == 0) & (time < horizon))

    def draw_bands(ax: Axes) -> None:
        _label(plots.calibration(bands, ax=ax), x=f"Predicted risk {when}", y=f"Observed risk {when}")

    def draw_rates(table: pd.DataFrame, ax: Axes) -> None:
        _label(plots.event_rates(table, ax=ax), x=f"Risk {when}")

    terms = [
        (
            "Concordance",
            "is how often, of two records, the one with the higher risk has the event first: 0.5 is chance "
            "and 1 is perfect. Like the count of events, it covers all of the follow-up.",
        ),
        ("Brier score", f"is the average squared error of the predicted risk {when}. Lower is better."),
        (
            "Observed over expected",
            f"should be near 1. Above 1, more events happened {when} than expected; below 1, fewer.",
        ),
    ]
    if lost:
        text = (
            f"{lost:.1%} of records were last seen too early to know their outcome {when}. The scores allow "
            "for this, provided that those patients were no sicker and no healthier than those who stayed."
        )
        terms.append(("Follow-up is incomplete.", text))
    section = [
        overall_table(scores, subjects is not None),
        bullets(terms),
        figure(
            draw_bands,
            5,
            4.6,
            f"Observed against predicted risk {when}.",
            "Do the risks mean what they say? Records are sorted by predicted risk into bands of equal size. "
            "Points on the diagonal mean that the event happened as often as predicted. The observed risk is "
            "the Kaplan-Meier estimate; a band that was not followed for long enough has no point.",
        ),
        *by_group(
            scores,
            "concordance",
            rates,
            min_group_size,
            f"Each group's observed risk {when} (dot, with its 95% interval) and the risk that the model "
            "expected (black mark). A mark far outside its line means that the group's risk is misjudged. A "
            "group that was not followed for that long has no dot.",
            draw_rates,
        ),
    ]
    if times := own_scores(scores, "concordance", "{:.0%} of the time".format):
        headline = (
            f"Given two records, it gives the higher risk to the one that has the event first {times}. "
            "Guessing would manage 50%."
        )
    else:
        headline = (
            "Its ranking cannot be scored here, since that needs an event that another record outlasts."
        )
    acting = follow_up_by_horizon(time, event, np.asarray(models[MODEL]), horizon, when)
    return Performance(headline, section, group_table(scores, min_group_size), acting)
