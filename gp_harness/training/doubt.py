"""What intervals need beyond the variances: how unsure each is, and what the terms left out may amount to."""

from typing import NamedTuple

import torch
from torch import Tensor

from . import constants as c
from .candidates import Pool
from .state import Fit, State


class Doubt(NamedTuple):
    """As `Selection` keeps it, in units of `Problem.scale`. `idle` follows `State.functions`."""

    widening: Tensor
    idle: Tensor
    omitted: Tensor


def doubt_of(state: State, fit: Fit, columns: int) -> Doubt:
    """The doubt that a trained state leaves."""
    terms, layout = state.candidates, state.layout
    variance, information = terms.variance[:, 0], terms.information[:, 0].clamp_min(1e-12)
    mains = (terms.pool == Pool.MAIN) | (terms.pool == Pool.MISSING)
    # A weak effect that the prior shrinks to nothing still deserves a band, so a main effect has a floor.
    floor = c.LEAST_DOUBT * min(1, c.DOUBTED_COLUMNS / max(1, columns)) * torch.exp(-layout.rank.float())
    doubt = terms.doubt.maximum(mains * floor / (information + 1))
    # The prior variance under which the posterior's is that doubt.
    wide = 1 / (1 / doubt.clamp_min(1e-30) - information).maximum(information / c.MOST_WIDENING)
    widening = (wide / variance.clamp_min(1e-30)).clamp(1, 1e12)[state.active]
    widening[0] = 1
    idle, mean_square = ~terms.active, terms.mean_square[:, 0]
    by_function = doubt.new_zeros(len(state.functions))
    by_function[terms.factors[mains, 0]] = ((doubt + mean_square) * idle)[mains]
    left_out = (terms.doubt + mean_square + terms.variance[:, 1:].sum(1)) * idle
    return Doubt(widening, by_function, c.OMITTED_FACTOR * (left_out @ information / fit.weight.sum())[None])
