"""How a variable acts, in words."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from .. import explain
from ..bases.statistics import Role
from ..evaluation.tables import Z_95
from ..explain.effects import places_of
from ..explain.view import View, value_text
from ..plots.text import value_label
from .html import listing

__all__ = ["cut_offs", "pair_cut_offs", "shape"]

_COMMON = 0.01  # of the rows: a rarer level is not named
_ONE_WAY = (
    0.8  # the least share of its ups and downs that a rising or falling curve makes in its own direction
)


def _cuts(view: View, feature: int, functions: list[int]) -> list[tuple[int, bool, str]]:
    """A column's cuts among `functions`, by value: the function, whether it is a step, and the value."""
    bases, used = view.split.tables.kernel.anova_kernel.bases, view.split.tables.terms.functions
    found = sorted(
        (float(bases.level[used[f]]), f, int(bases.role[used[f]]))
        for f in set(functions)
        if bases.column[used[f]] == feature and bases.role[used[f]] >= Role.STEP
    )
    return [(f, role == Role.STEP, value_text(view.features[feature], level)) for level, f, role in found]


def cut_offs(view: View, name: Hashable, subject: str) -> str:
    """A sentence on each step and spike of a variable's main effect whose direction is clear, or ""."""
    feature = view.find(name, "column")
    places, draws = places_of(view, feature), view.draws()
    average = view.groups.average(view.split.tables.coefficients[:, places])[0]
    sd = 0 if draws is None else view.groups.average(draws[..., places])[:, 0].square().mean(0).sqrt()
    clear = average.abs() > Z_95 * sd
    jumps = dict(zip((places[clear] - 1).tolist(), average[clear].tolist(), strict=True))
    past, on = ("after", "on") if view.features[feature].kind == "date" else ("above", "at exactly")
    clauses = [
        f"steps {'up' if jumps[f] > 0 else 'down'} {past} {value}"
        if is_step
        else f"{'spikes' if jumps[f] > 0 else 'dips'} {on} {value}"
        for f, is_step, value in _cuts(view, feature, list(jumps))
    ]
    return f"The {subject} {listing(clauses, quoted=False)}." if clauses else ""


def pair_cut_offs(view: View, *names: Hashable) -> str:
    """A sentence on the steps and spikes in the joint effect of some variables, or ""."""
    features, tables = [view.find(name, "column") for name in names], view.split.tables
    places = places_of(view, *features)
    factors = tables.terms.factors[places[(tables.coefficients[:, places] != 0).any(0)]]
    clauses = [
        f"{name} {'passes' if is_step else 'is exactly'} {value}"
        for name, feature in zip(names, features, strict=True)
        for _, is_step, value in _cuts(view, feature, factors[factors >= 0].tolist())
    ]
    return f"It jumps where {listing(clauses, quoted=False)}." if clauses else ""


def _curve(known: pd.DataFrame, subject: str, later: bool) -> str:
    """The course of a number's effect over the central 90% of the rows."""
    known = known[~known["cut"].str.contains("spike")]
    below = known["share"].cumsum() / (known["share"].sum() or 1)
    central = known[(below >= 0.05) & (below.shift(fill_value=0) <= 0.95)]
    effect = (central if len(central) > 2 else known)["effect"].to_numpy()
    if not (travel := np.abs(np.diff(effect)).sum()):
        return ""
    if abs(net := effect[-1] - effect[0]) >= (2 * _ONE_WAY - 1) * travel:
        return f"{'Later dates' if later else 'Higher values'}, {'higher' if net > 0 else 'lower'} {subject}."
    for extreme, word in ((effect.min(), "lowest"), (effect.max(), "highest")):
        if abs(effect[0] - extreme) + abs(effect[-1] - extreme) >= _ONE_WAY * travel:
            return f"The {subject} is {word} between the extremes."
    return f"The {subject} rises and falls."


def shape(view: View, name: Hashable, subject: str) -> str:
    """Sentences on a variable's overall main effect, with its cut-offs."""
    table = explain.main_effect(view, None, name, bands=False)
    known, missing, kind = table.dropna(subset="value"), table[table["value"].isna()], table["kind"].iloc[0]
    if not table["effect"].any():
        return "Too weak for the model to use."
    sentences = []
    if kind in ("numeric", "date"):
        sentences = [_curve(known, subject, kind == "date"), cut_offs(view, name, subject)]
    elif len(known) > 1 and np.ptp(known["effect"]):
        common = known[known["share"] >= _COMMON]
        ranked = (common if len(common) > 1 else known).sort_values("effect")["value"]
        low, high = (listing([value_label(ranked.iloc[i])]) for i in (0, -1))
        many = f"Highest {subject} for {high}, lowest for {low}."
        sentences = [many if len(known) > 2 else f"Higher {subject} for {high} than for {low}."]
    variance = table["share"] * table["effect"] ** 2
    if len(missing) and variance[missing.index].sum() > variance.sum() / 4:
        sentences.append(f"{'Higher' if missing['effect'].iloc[0] > 0 else 'Lower'} {subject} when missing.")
    return " ".join(filter(None, sentences))
