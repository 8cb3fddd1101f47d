"""The report's sections on how well a classifier predicts."""

from .. import plots
from .cohort import Cohort
from .decisions import benefit, follow_up, group_follow_up
from .html import Html, bullets, figure
from .scores import by_group, group_table, largest_groups, overall_table, own_scores

__all__ = ["group_scores", "headline", "largest_groups", "performance"]


def headline(cohort: Cohort) -> str:
    """The model's overall AUROC, in words."""
    if not (times := own_scores(cohort.scores, "auroc", "{:.0%} of the time".format)):
        return "It cannot be scored here, since that needs records both with and without the event."
    return (
        f"Given one record with the event and one without, it gives the first the higher risk {times}. "
        "Guessing would manage 50%."
    )


def performance(cohort: Cohort) -> list[Html]:
    rates = (
        "How often the event happened in each group (dot, with its 95% interval) and how often the model "
        "expected it (black mark). A mark far outside its line means that the group's risk is misjudged."
    )
    return [
        overall_table(cohort.scores, cohort.patients is not None),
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
        *follow_up(cohort.capacity, cohort.min_group_size),
        *benefit(cohort.decisions),
        *by_group(cohort.scores, "auroc", cohort.rates, cohort.min_group_size, rates),
    ]


def group_scores(cohort: Cohort) -> list[Html]:
    least = cohort.min_group_size
    return [*group_table(cohort.scores, least), *group_follow_up(cohort.capacity, least)]
