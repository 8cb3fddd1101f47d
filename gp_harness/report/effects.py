"""The report's section on how each variable and pair acts."""

from collections.abc import Hashable

import pandas as pd

from .. import explain, plots
from ..explain.groups import OVERALL
from ..explain.view import View
from .html import FULL, HALF, Html, figure, grid, heading, paragraph

__all__ = ["effect_figure", "effects"]

_EFFECTS, _PAIRS, _LEVELS = 8, 4, 12


def effect_figure(view: View, effect: pd.DataFrame) -> Html:
    name, overall = effect["term"].iloc[0], effect[effect["level"] == OVERALL]
    unit = view.features[view.find(name, "column")].unit
    levels = min(_LEVELS, len(overall)) if effect["kind"].iloc[0] in ("category", "binary") else 0
    shown = overall.nlargest(levels, "share") if levels else overall
    grouped, low, high = len(overall) < len(effect), shown["effect"].min(), shown["effect"].max()
    return figure(
        lambda ax: plots.main_effect(effect, top=_LEVELS, ax=ax),
        FULL if grouped else HALF,
        max(3.0, 1 + (0.3 if grouped else 0.18) * levels) + 0.9 * grouped,
        f"The effect of {name} runs from {low:+.2f} to {high:+.2f} overall.",
        f"{name}{f', in {unit}' if unit else ''}{', by group' if grouped else ''}",
    )


def _pair_figure(view: View, first: Hashable, second: Hashable) -> Html:
    effect = explain.pair_effect(view, None, first, second, bands=False, points=_LEVELS)
    name, low, high = f"{first} with {second}", effect["effect"].min(), effect["effect"].max()
    alt = f"Heat map of {name}, whose added effect runs from {low:+.2f} to {high:+.2f}."
    return figure(lambda ax: plots.pair_effect(effect, ax=ax), HALF, 3.7, alt, name)


def effects(view: View, terms: pd.DataFrame) -> list[Html]:
    mains, pairs = terms[terms["kind"] == "main"].head(_EFFECTS), terms[terms["kind"] == "pair"].head(_PAIRS)
    parts = []
    if len(mains):
        tables = [explain.main_effect(view, None, name) for name in mains["term"]]
        banded = tables[0]["lower"].notna().any()
        parts += [
            paragraph(
                "Above zero, or to the right of it, is a higher risk than average, with all else the same. "
                + ("Shaded bands and black lines are 95% credible intervals. " if banded else "")
                + "Grey bars and percentages show how common each value is. Each figure has its own scale."
            ),
            grid(effect_figure(view, effect) for effect in tables),
        ]
    if len(pairs):
        parts += [
            heading("Variables that matter together"),
            paragraph(
                "Red combinations carry more risk than the two variables' own effects add up to, and blue "
                "ones less. A larger dot means more records. Do not read much into a square with no dot."
            ),
            grid(_pair_figure(view, *pair) for pair in zip(pairs["first"], pairs["second"], strict=True)),
        ]
    return parts
