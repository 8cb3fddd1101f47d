"""The report's page, and its shorter sections."""

import numpy as np
import pandas as pd

from .. import explain, plots
from ..explain.view import View
from ..plots.rows import prediction_text
from .cohort import Cohort
from .effects import effects
from .groups import group_differences
from .html import FULL, Html, bullets, document, figure, listing, notice, paragraph
from .performance import group_scores, headline, performance

__all__ = ["page"]

_TERMS = 15

_LIMITS = [
    (
        "These are associations, not causes.",
        "Changing a variable need not change a patient's risk. A treatment can look harmful only because "
        "sicker patients receive it.",
    ),
    (
        "Related variables share the credit.",
        "If two variables carry the same information, the model may use either or both. A variable that "
        "looks unimportant here may still matter clinically.",
    ),
    (
        "Small groups borrow from their parent.",
        "A small group that shows no difference may simply have too few records to show one.",
    ),
    (
        "Bands are a lower limit on the uncertainty.",
        "They take the model's form and its choice of variables as given.",
    ),
    ("Performance may not travel.", "Check it again in another hospital, or after practice changes."),
]


def _opening(view: View, cohort: Cohort, outcome: str, terms: pd.DataFrame) -> list[Html]:
    patients = "" if cohort.patients is None else f" of {cohort.patients:,} patients"
    used = {j for term in view.split.terms() for j in term.columns}
    mains = terms.loc[terms["kind"] == "main", "term"].head(3)
    drivers = f" On their own, {listing(mains)} move the risk most." if len(mains) > 1 else ""
    if cohort.trained_share:
        lead = "The scores in this report are too good."
        text = f"{cohort.trained_share:.0%} of these records were used to train the model. Ask for a report "
        text += "on records that it has never seen."
    else:
        lead = "Check where these records came from."
        text = "The scores are fair only if these patients were held out from the model's training, which "
        text += "this report cannot confirm."
    return [
        paragraph(
            f"This model estimates the risk of {outcome}, called the event below. It is described here on "
            f"{cohort.n:,} records{patients}, of which {cohort.events:,} ({cohort.events / cohort.n:.1%}) "
            f"had the event. {headline(cohort)}"
        ),
        paragraph(f"It uses {len(used):,} of the {len(view.features):,} variables available.{drivers}"),
        notice(lead, text, warning=bool(cohort.trained_share)),
    ]


def _importance(view: View, terms: pd.DataFrame) -> list[Html]:
    if terms.empty:
        return [paragraph("Nothing: the model gives all these records the same risk.")]
    parts = [
        paragraph(
            "The model adds up effects: one for each variable, one for each pair of variables that matter "
            "together, and one for the patient's group if there are groups. Effects are in log odds. Zero "
            "changes nothing, +0.7 doubles the odds of the event, and \N{MINUS SIGN}0.7 halves them. From "
            "a risk of 10%, those lead to 18% and 5%."
        ),
        figure(
            lambda ax: plots.importance(terms, top=_TERMS, ax=ax),
            FULL,
            1.1 + 0.24 * min(_TERMS, len(terms)),
            f"Bar chart of the largest effects, led by {listing(terms['term'].head(5))}.",
            "The largest effects. A bar is how much that effect typically differs between records.",
        ),
    ]
    if (terms["kind"] == "pair").any():
        matrix = explain.importance_matrix(view, top=_TERMS)
        caption = "The leading variables alone (outlined squares) and in pairs. Darker is more important."
        alt = f"Grid of the importance of {len(matrix)} variables, alone and in pairs."
        parts.append(figure(lambda ax: plots.importance_matrix(matrix, ax=ax), 7, 5.6, alt, caption))
    return parts


def _patient(view: View, position: int) -> list[Html]:
    steps = explain.breakdown(view.row(position), None)
    risk = prediction_text(float(np.sum(steps["contribution"])), "binary")
    largest = "; ".join(f"{row.term} {row.contribution:+.2f}" for row in steps.iloc[1:6].itertuples())
    return [
        notice("This section shows one patient's values.", "Share it only as you would share their record."),
        paragraph(
            f"The predicted risk is {risk}. From a starting point that all patients share, each step raises "
            "the log odds (orange, +) or lowers them (blue, \N{MINUS SIGN}). The steps add up exactly."
        ),
        figure(
            lambda ax: plots.waterfall(steps, ax=ax),
            FULL + 0.6,
            1.2 + 0.26 * min(len(steps), 14),
            f"Steps to a predicted risk of {risk}. The largest are: {largest}.",
            "How the model reached this patient's risk, with the largest steps first.",
        ),
    ]


def page(view: View, cohort: Cohort, title: str, outcome: str, patient: int | None) -> str:
    """The report's HTML."""
    terms = explain.importance(view, None)
    terms = terms[terms["variance"] > 0]
    sections = {
        "How well it predicts": performance(cohort),
        "What drives the risk": _importance(view, terms),
        "How each variable acts": effects(view, terms),
        "How the groups differ": group_differences(view, cohort),
        "One patient": [] if patient is None else _patient(view, patient),
        "What this report cannot tell you": [bullets(_LIMITS)],
        "Scores for every group": group_scores(cohort),
    }
    return document(title, _opening(view, cohort, outcome, terms), sections)
