"""Training by the evidence: a few fits on all rows, each followed by updates that need no rows."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..operators import Terms
from .model import HarnessGP
from .rounds import RoundFit
from .scales import Scales
from .screening import close_columns, open_pairs
from .updates import Updater

MAX_ROUNDS = 12
_LEAST_ROUNDS = 9
_SCREENS = (2, 5)  # the rounds after which columns may enter pairs
_SCREEN_ROWS = 30_000
_PRUNINGS = (2, 5, 8)  # the rounds after which columns may close, as they may after the last
_LAST_PRUNING = 1e-3  # the share of the fit's nats that the last may give up,
_IDLE_NATS = 0.5  # or this much in a fit that found little
_EARLY_PRUNING = _LAST_PRUNING / 4
_CALM_SHARE = 1e-3  # a round is calm if its updates are worth less than this share of the fit's nats,
_CALM_NATS = 0.5  # or less than this


def _column_gains(scales: Scales, terms: Terms, gain: Tensor) -> Tensor:
    """The terms' `gain`, summed over each column's main effect and over its pairs, `p x 2`."""
    mains, is_pair = scales.by_column(gain[terms.order == 1], terms.column), terms.order == 2
    first, second = (scales.by_column(gain[is_pair], end) for end in terms.columns[is_pair].T)
    return torch.stack([mains, first + second], dim=1)


@torch.no_grad()
def train_by_evidence(model: HarnessGP, subjects: Tensor | None, seed: int) -> Iterator[dict[str, float]]:
    """Train a model of order one or two, yielding a record after each round, until two in a row are calm."""
    kernel = model.covar_module
    scales = Scales(kernel)
    update, fit = Updater(scales), RoundFit(model, subjects, seed)
    scales.write()
    calm = 0
    for round_ in range(MAX_ROUNDS):
        terms = kernel._terms()
        fit.solve(terms)
        surrogate = fit.surrogate()
        degrees, before = surrogate.degrees().sum(0), surrogate.freedom.clone()
        update(surrogate, terms)
        after, total = surrogate.freedom, float(fit.gain[1:].sum())
        # The expected loss in nats from using the old variances where the new ones are right.
        change = float((surrogate.overlap * (after - before) ** 2 / (1 - before).clamp_min(0.05)).sum()) / 2
        # What each column will be worth under the new variances.
        gains = _column_gains(
            scales, terms, fit.gain * (after.sum(0) / before.sum(0)).square().clamp(0.1, 10)
        )

        added = torch.zeros_like(scales.pair, dtype=torch.bool)
        if round_ in _SCREENS and kernel.order > 1 and len(added) > 1:
            some = slice(_SCREEN_ROWS)
            rows = fit.x[fit.used[some]], fit.node[some], fit.rows.alpha[some], fit.rows.curvature[some]
            added = open_pairs(scales, *rows, gains.sum(1), fill=round_ == _SCREENS[0])
        calm = calm + 1 if change < max(_CALM_NATS, _CALM_SHARE * total) and not added.any() else 0
        done = round_ + 1 >= (_LEAST_ROUNDS if calm >= 2 else MAX_ROUNDS)
        if done or round_ in _PRUNINGS:
            budget = max(_IDLE_NATS, _LAST_PRUNING * total) if done else _EARLY_PRUNING * total
            close_columns(scales, gains, budget, added)
        fit.temper(degrees)
        scales.write()
        yield {
            "loss": fit.loss,
            "degrees_of_freedom": float(degrees.sum()),
            "open_columns": len(terms.column.unique()),
        }
        if done:
            break
    model.set_train_data(sample_weight=fit.everything.weight / fit.design_effect)
