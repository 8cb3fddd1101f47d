"""The report's page, and its sections on what the model has learned."""

from collections.abc import Hashable, Iterable

# First, so that a missing matplotlib is reported with its mend.
from .. import explain, plots  # isort: split

import numpy as np
import pandas as pd

from ..explain._view import OVERALL, View
from ..plots._common import nested
from ..plots._rows import risk_text
from ._cohort import Cohort
from ._html import FULL, HALF, Html, bullets, document, figure, grid, heading, notice, paragraph
from ._performance import group_scores, headline, largest_groups, performance

__all__ = ["page"]

_TERMS, _EFFECTS, _PAIRS, _GROUP_EFFECTS, _LEVELS = 15, 8, 4, 2, 12
_SMALL_DEPARTURE = 0.01  # groups that depart by less than this share of the logit's variance are alike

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


def _listing(names: Iterable[object]) -> str:
    *first, last = (f"\N{LEFT DOUBLE QUOTATION MARK}{name}\N{RIGHT DOUBLE QUOTATION MARK}" for name in names)
    return f"{', '.join(first)} and {last}" if first else last


def _opening(view: View, cohort: Cohort, outcome: str, terms: pd.DataFrame) -> list[Html]:
    patients = "" if cohort.patients is None else f" of {cohort.patients:,} patients"
    used = {j for term in view.split.terms for j in term.columns}
    mains = terms.loc[terms["kind"] == "main", "term"].head(3)
    drivers = f" On their own, {_listing(mains)} move the risk most." if len(mains) > 1 else ""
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
            f"{cohort.n:,} records{patients}, of which {cohort.events:,} ({cohort.events / cohort.n:.1%}) had "
            f"the event. {headline(cohort)}"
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
            "changes nothing, +0.7 doubles the odds of the event, and \N{MINUS SIGN}0.7 halves them. From a risk "
            "of 10%, those lead to 18% and 5%."
        ),
        figure(
            lambda ax: plots.importance(terms, top=_TERMS, ax=ax),
            FULL,
            1.1 + 0.24 * min(_TERMS, len(terms)),
            f"Bar chart of the largest effects, led by {_listing(terms['term'].head(5))}.",
            "The largest effects. A bar is how much that effect typically differs between records.",
        ),
    ]
    if (terms["kind"] == "pair").any():
        matrix = explain.importance_matrix(view, top=_TERMS)
        caption = "The leading variables alone (outlined squares) and in pairs. Darker is more important."
        alt = f"Grid of the importance of {len(matrix)} variables, alone and in pairs."
        parts.append(figure(lambda ax: plots.importance_matrix(matrix, ax=ax), 7, 5.6, alt, caption))
    return parts


def _effect_figure(view: View, effect: pd.DataFrame) -> Html:
    name, overall = effect["term"].iloc[0], effect[effect["level"] == OVERALL]
    unit = view.features[view.find(name, "column")].unit
    levels = min(_LEVELS, len(overall)) if effect["kind"].iloc[0] in ("category", "binary") else 0
    shown = overall.nlargest(levels, "share") if levels else overall
    grouped = len(overall) < len(effect)
    return figure(
        lambda ax: plots.main_effect(effect, top=_LEVELS, ax=ax),
        HALF,
        max(3.0, 1 + (0.26 if grouped else 0.18) * levels) + 0.5 * grouped,
        f"The effect of {name} runs from {shown['effect'].min():+.2f} to {shown['effect'].max():+.2f} overall.",
        f"{name}{f', in {unit}' if unit else ''}{', by group' if grouped else ''}",
    )


def _pair_figure(view: View, first: Hashable, second: Hashable) -> Html:
    effect = explain.pair_effect(view, None, first, second, bands=False, points=_LEVELS)
    name, low, high = f"{first} with {second}", effect["effect"].min(), effect["effect"].max()
    alt = f"Heat map of {name}, whose added effect runs from {low:+.2f} to {high:+.2f}."
    return figure(lambda ax: plots.pair_effect(effect, ax=ax), HALF, 3.7, alt, name)


def _effects(view: View, terms: pd.DataFrame) -> list[Html]:
    mains, pairs = terms[terms["kind"] == "main"].head(_EFFECTS), terms[terms["kind"] == "pair"].head(_PAIRS)
    parts = []
    if len(mains):
        effects = [explain.main_effect(view, None, name) for name in mains["term"]]
        banded = effects[0]["lower"].notna().any()
        parts += [
            paragraph(
                "Above zero, or to the right of it, is a higher risk than average, with all else the same. "
                + ("Shaded bands and black lines are 95% credible intervals. " if banded else "")
                + "Grey bars and percentages show how common each value is. Each figure has its own scale."
            ),
            grid(_effect_figure(view, effect) for effect in effects),
        ]
    if len(pairs):
        parts += [
            heading("Variables that matter together"),
            paragraph(
                "Red combinations carry more risk than the two variables' own effects add up to, and blue ones "
                "less. A larger dot means more records. Do not read much into a square with no dot."
            ),
            grid(_pair_figure(view, *pair) for pair in zip(pairs["first"], pairs["second"], strict=True)),
        ]
    return parts


def _groups(view: View, cohort: Cohort) -> list[Html]:
    table = largest_groups(explain.heterogeneity(view, None), cohort.min_group_size) if view.levels else None
    if table is None or len(nested(table)) < 2:
        return []
    totals = table[table["kind"] == "total"].nlargest(3, "departure")
    alike = not totals["share"].max() >= _SMALL_DEPARTURE
    finding = f"The largest departures are those of {_listing(totals['group'])}."
    finding = "The model finds next to no difference between the groups." if alike else finding
    parts = [
        paragraph(
            "A variable may act differently in each group. A group's departure is how much its patients' log "
            "odds would typically change if they were scored like the average patient of the wider group above "
            f"it (its parent), or of all records. {finding}"
        ),
        figure(
            lambda ax: plots.heterogeneity(table, ax=ax),
            FULL,
            2.2 + 0.16 * len(nested(table)),
            f"Heat map of each group's departure from its parent. {finding}",
            "Each group's departure in all, then through its baseline risk and through each variable.",
        ),
    ]
    outer = table[(table["level"] == view.levels[0].name) & (table["kind"] == "variable")]
    sizes = (outer["n"] * outer["departure"] ** 2).groupby(outer["term"], sort=False).sum()
    if alike or not (sizes > 0).any():
        return parts
    figures = []
    for name in sizes[sizes > 0].nlargest(_GROUP_EFFECTS).index:
        effect = explain.main_effect(view, None, name, by_group=True)
        figures.append(_effect_figure(view, effect[effect["group"].isin([OVERALL, *outer["group"]])]))
    text = "These variables carry most of the difference. Part of it may lie in their pairs, not drawn here."
    return [*parts, paragraph(text), grid(figures)]


def _patient(view: View, position: int) -> list[Html]:
    steps = explain.breakdown(view.row(position), None)
    risk = risk_text(float(np.sum(steps["contribution"])))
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
        "How each variable acts": _effects(view, terms),
        "How the groups differ": _groups(view, cohort),
        "One patient": [] if patient is None else _patient(view, patient),
        "What this report cannot tell you": [bullets(_LIMITS)],
        "Scores for every group": group_scores(cohort),
    }
    return document(title, _opening(view, cohort, outcome, terms), sections)
