"""The report's sections on how well the model predicts."""

import numpy as np
import pandas as pd

from .. import plots
from ..explain._view import OVERALL
from ..plots._common import distinct_groups, nested
from ._cohort import MODEL, Cohort
from ._html import FULL, Html, bullets, figure, heading, paragraph, table

__all__ = ["group_scores", "headline", "largest_groups", "performance"]

_SCORES = {
    "auroc": "AUROC",
    "prauc": "Average precision",
    "brier": "Brier score",
    "calibration_slope": "Calibration slope",
}
_GROUPS_PER_FIGURE = 60


def _is_overall(scores: pd.DataFrame) -> pd.Series:
    return (scores["level"] == OVERALL) & (scores["group"] == OVERALL)


def _score_text(score: pd.Series) -> str:
    if np.isnan(score["value"]):
        return f"not scored: {score['reason']}"
    digits = 3 if score["metric"] == "brier" else 2
    value, lower, upper = (f"{score[name]:.{digits}f}" for name in ("value", "lower", "upper"))
    interval = f"\n({lower} to {upper})".replace(" to ", "\N{NO-BREAK SPACE}to\N{NO-BREAK SPACE}")
    return value if np.isnan(score["lower"]) else value + interval.replace("inf", "\N{INFINITY}")


def _score_table(scores: pd.DataFrame, caption: str, names: list[str]) -> Html:
    rows = []
    for _, cell in scores.groupby(["level", "group", "period", "model"], sort=False, observed=True):
        first, by_metric = cell.iloc[0], cell.set_index("metric", drop=False)
        texts = [_score_text(by_metric.loc[metric]) for metric in _SCORES]
        if cell["value"].isna().all():
            texts[1:] = [""] * (len(texts) - 1)
        rows.append([*first[names], f"{first['n']:,}", f"{first['events']:,}", *texts])
    header = [*(name.capitalize() for name in names), "Records", "Events", *_SCORES.values()]
    return table(caption, header, rows, len(names))


def _varying(scores: pd.DataFrame) -> list[str]:
    return [column for column in ("period", "model") if scores[column].nunique() > 1]


def headline(cohort: Cohort) -> str:
    """The model's overall AUROC, in words."""
    scores = cohort.scores
    own = scores[_is_overall(scores) & (scores["model"] == MODEL) & (scores["metric"] == "auroc")]
    own = own.dropna(subset="value")
    if own.empty:
        return "It cannot be scored here, since that needs records both with and without the event."
    named = scores["period"].nunique() > 1
    times = [
        f"{row.value:.0%} of the time" + (f" ({row.period})" if named else "") for row in own.itertuples()
    ]
    return (
        f"Given one record with the event and one without, it gives the first the higher risk "
        f"{' and '.join(times)}. Guessing would manage 50%."
    )


def _large_groups(table: pd.DataFrame, least: int) -> pd.DataFrame:
    """The rows of groups that are large enough in their period, each group before its children."""
    table = distinct_groups(table)
    table = table[_is_overall(table) | (table["n"] >= least)]
    places = {key: place for place, key in enumerate(nested(table))}
    order = [places[key] for key in zip(table["level"], table["group"], strict=True)]
    return table.iloc[np.argsort(order, kind="stable")]


def largest_groups(table: pd.DataFrame, least: int) -> pd.DataFrame:
    """The same for as many of the largest groups as fit on a page."""
    table = _large_groups(table, least)
    sizes = table.groupby("group", sort=False)["n"].max().nlargest(_GROUPS_PER_FIGURE)
    return table[table["group"].isin(sizes.index)]


def _by_group(cohort: Cohort) -> list[Html]:
    least = cohort.min_group_size
    scores, rates = largest_groups(cohort.scores, least), largest_groups(cohort.rates, least)
    groups, series = len(nested(scores)), scores.groupby(["model", "period"], observed=True).ngroups
    if groups < 2:
        return []
    return [
        heading("In each group"),
        paragraph(
            f"A model can do well overall and poorly in one group. Groups of fewer than {least:,} records "
            "are left out, as is a subgroup that is the whole of its parent. A figure shows at most the "
            f"{_GROUPS_PER_FIGURE} largest. A long line means that there are too few events to be sure."
        ),
        figure(
            lambda ax: plots.evaluation(scores, ax=ax),
            FULL,
            1.2 + groups * max(0.17, 0.05 + 0.07 * series),
            "AUROC in each group. The last section gives the same numbers as a table.",
            "AUROC in each group, with its 95% interval. Subgroups follow their parent, which is in bold.",
        ),
        figure(
            lambda ax: plots.event_rates(rates, ax=ax),
            FULL,
            1.2 + 0.17 * len(nested(rates)),
            f"Event rates by group, from {rates['observed'].min():.0%} to {rates['observed'].max():.0%}.",
            "How often the event happened in each group (dot, with its 95% interval) and how often the model "
            "expected it (black mark). A mark far outside its line means that the group's risk is misjudged.",
        ),
    ]


def performance(cohort: Cohort) -> list[Html]:
    overall = cohort.scores[_is_overall(cohort.scores)]
    caption = "Scores on all records."
    if overall["lower"].notna().any():
        unit = "records" if cohort.patients is None else "patients"
        caption += f" Brackets hold 95% intervals, found by resampling {unit}."
    return [
        _score_table(overall, caption, _varying(overall) or ["model"]),
        bullets(
            [
                ("AUROC", "is how well records are ranked by risk: 0.5 is chance and 1 is perfect."),
                (
                    "Average precision",
                    "is how many of the records flagged as high risk have the event. Chance gives the event "
                    f"rate, here {cohort.events / cohort.n:.2f}.",
                ),
                ("Brier score", "is the average squared error of the predicted risk. Lower is better."),
                (
                    "Calibration slope",
                    "should be near 1. Below 1 the risks are too extreme; above 1 they are too cautious.",
                ),
            ]
        ),
        figure(
            lambda ax: plots.calibration(cohort.calibration, ax=ax),
            5,
            4.6,
            "Observed against predicted risk. The calibration slope in the table above sums it up.",
            "Do the risks mean what they say? Records are sorted by predicted risk into bands of equal size. "
            "Points on the diagonal mean that the event happened as often as predicted.",
        ),
        *_by_group(cohort),
    ]


def group_scores(cohort: Cohort) -> list[Html]:
    scores = _large_groups(cohort.scores, cohort.min_group_size)
    scores = scores[~_is_overall(scores)]
    if scores.empty:
        return []
    caption = f"Scores in each group of at least {cohort.min_group_size:,} records."
    return [_score_table(scores, caption, ["group", *_varying(cohort.scores)])]
