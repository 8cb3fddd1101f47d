"""Posteriors of many variances under a prior that is itself learned from all of them.

The prior on a log variance is a spike at nothing and a Student-t slab. The spike's mass and the slab's
centre and width are averaged over a grid, weighted by their evidence. Sparse strong signals thus give a
heavy spike, and many weak ones a narrow slab, with no setting to choose. Everything here is on one grid of
`G` log variances, a unit apart.
"""

from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from . import constants as c


@cache
def log_grid(device: torch.device) -> Tensor:
    """The `G` log variances."""
    with torch.inference_mode(False):
        return torch.arange(c.LOG_VARIANCES[0], c.LOG_VARIANCES[1] + 1, dtype=torch.float32, device=device)


def curves(score: Tensor, information: Tensor) -> tuple[Tensor, Tensor]:
    """Coefficients' log evidence and degrees of freedom at each variance of the grid: `... x G`."""
    variance = log_grid(score.device).exp()
    ratio = information[..., None] * variance
    shrink = (1 + ratio).reciprocal_()
    return (score[..., None] ** 2 * variance * shrink - ratio.log1p()) / 2, ratio * shrink


@cache
def size_priors(
    centres: tuple[float, float, float], spikes: tuple[float, ...], device: torch.device
) -> Tensor:
    """Every candidate prior over the grid, `H x G`."""
    low, high, step = centres
    grid = log_grid(device).double()
    at = torch.arange(low, high + step / 2, step, dtype=grid.dtype, device=device)
    distance = (grid[1:] - at[:, None, None]) / grid.new_tensor(c.SLAB_WIDTHS)[:, None]
    slabs = torch.softmax(-(c.SLAB_DF + 1) / 2 * torch.log1p(distance**2 / c.SLAB_DF), dim=-1).flatten(0, 1)
    return torch.cat([pad(slabs * (1 - mass), (1, 0), value=mass) for mass in spikes]).float()


def pooled_posterior(evidence: Tensor, pool: Tensor, pools: int, priors: Tensor) -> Tensor:
    """Each unit's posterior (`U x G`), from its log `evidence` (`U x G`) and its `pool` (`U`)."""
    likelihood = torch.softmax(evidence, dim=1)
    marginal = (likelihood @ priors.T).clamp_min_(1e-30)
    weight = torch.softmax(marginal.new_zeros(pools, len(priors)).index_add_(0, pool, marginal.log()), dim=1)
    return likelihood * (weight.index_select(0, pool).div_(marginal) @ priors)


def matching_variance(degrees: Tensor, posterior: Tensor) -> Tensor:
    """The one variance (`M`) that shrinks as much as a whole `posterior` over the grid does on average.

    `degrees` holds the rising curves of degrees of freedom; both are `M x G`.
    """
    target = (posterior * degrees).sum(1, keepdim=True)
    above = (degrees < target).sum(1, keepdim=True).clamp(1, degrees.shape[1] - 1)
    low, high = degrees.gather(1, torch.cat([above - 1, above], dim=1)).clamp_min(1e-30).log().T
    share = ((target[:, 0].clamp_min(1e-30).log() - low) / (high - low).clamp_min(1e-7)).clamp(0, 1)
    return (c.LOG_VARIANCES[0] + above[:, 0] - 1 + share).exp()


@cache
def _shapes_and_scatters(device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    grid = log_grid(device)
    peak, rate = grid.new_tensor(c.SHAPES).T
    distance = (grid[:, None] - grid) / grid.new_tensor(c.SCATTERS)[:, None, None]
    return peak, rate, torch.softmax(-(distance**2) / 2, dim=-1)


def effect_posterior(
    evidence: Tensor, effect: Tensor, rank: Tensor, pool: Tensor, offset: Tensor, shape_prior: Tensor
) -> tuple[Tensor, Tensor]:
    """The posterior of each term's variance (`M x G`), and each effect's of its scatter and shape.

    A term's log variance is its effect's `offset`, plus a size from its pool's prior, less a decay along
    the effect's ranks, plus some scatter of its own.

    Args:
        evidence: Each term's log evidence along the grid, `M x G`.
        effect: Its effect, `M`.
        rank: Its roughness, `M`.
        pool: Each effect's pool, `U`.
        offset: Each effect's expected log variance, against the largest of its pool: `U`.
        shape_prior: Each pool's counts, `pools x scatters x shapes`.
    """
    peak, rate, scatter = _shapes_and_scatters(evidence.device)
    size = evidence.shape[1]
    likelihood = (evidence - evidence.amax(1, keepdim=True)).clamp_min_(-60).exp_()
    marginal = torch.einsum("mg,scg->msc", likelihood, scatter).clamp_min_(1e-35)  # M x scatters x centres
    shift = (offset[effect, None] - rate * (rank[:, None] - peak).abs()).round().long()
    places = (shift[..., None] + torch.arange(size, device=rank.device)).clamp_min_(0).flatten(1)
    places = places[:, None].expand(-1, len(scatter), -1)
    joint = evidence.new_zeros(len(pool), *places.shape[1:]).index_add_(
        0, effect, marginal.log().gather(2, places)
    )
    joint = joint.view(len(pool), -1, size) + shape_prior.flatten(1).log()[pool, :, None]
    top = joint.amax(1, keepdim=True)
    joint = (joint - top).clamp_min_(-60).exp_()
    total = joint.sum(1, keepdim=True)
    priors = size_priors(c.SLAB_CENTRES, c.SPIKES, evidence.device)
    joint *= pooled_posterior((total.log() + top)[:, 0], pool, len(shape_prior), priors)[:, None] / total
    centres = torch.zeros_like(marginal).scatter_add_(
        2, places, joint.index_select(0, effect).view_as(places)
    )
    posterior = likelihood * ((centres / marginal).flatten(1) @ scatter.flatten(0, 1))
    return posterior / posterior.sum(1, keepdim=True).clamp_min(1e-30), joint.sum(2).view(
        -1, *shape_prior.shape[1:]
    )
