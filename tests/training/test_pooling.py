from itertools import product

import numpy as np
import pytest
import torch
from scipy import optimize, stats

from gp_harness.priors import PooledPrior
from gp_harness.training.pooling import Damping, matching_point, pooled_posterior

GRID = torch.linspace(-12, 4, 33, dtype=torch.float64)
CENTRES, WIDTHS, SPIKES = torch.linspace(-8, 2, 11, dtype=torch.float64), (0.3, 1.0), (0.0, 0.5, 0.9)


def evidence_of(z):
    """Of estimates with unit standard error, along the log of their prior variance."""
    return torch.tensor(stats.norm.logpdf(np.asarray(z)[:, None], scale=np.sqrt(1 + GRID.exp().numpy())))


def test_the_posterior_equals_the_sum_over_every_prior():
    evidence = evidence_of([0.1, 3.0, -1.0, 5.0])
    expected = np.zeros(evidence.shape)
    for centre, width, spike in product(CENTRES.tolist(), WIDTHS, SPIKES):
        slab = stats.t.pdf(GRID[1:].numpy(), 6, centre, width)
        joint = evidence.exp().numpy() * np.r_[spike, (1 - spike) * slab / slab.sum()]
        expected += joint.sum(1).prod() * joint / joint.sum(1, keepdims=True)
    found = pooled_posterior(evidence, GRID, CENTRES, WIDTHS, SPIKES)
    np.testing.assert_allclose(found, expected / expected.sum(1, keepdims=True), atol=1e-12)


def test_the_same_estimate_is_noise_among_sparse_effects_and_signal_among_dense_ones():
    noise = np.random.default_rng(0).normal(size=200)
    sparse, dense = np.r_[1.5, [6.0] * 10, noise[10:]], np.r_[1.5, 1.6 * noise]
    kept = [
        float(pooled_posterior(evidence_of(z), GRID, CENTRES, WIDTHS, SPIKES)[0] @ GRID.sigmoid())
        for z in (sparse, dense)
    ]
    assert kept[0] < 0.15 and kept[1] > 0.45


def test_matching_point_inverts_the_degrees_of_freedom():
    shift, point = torch.tensor([0.0, 2.0, -1.0]), torch.tensor([-3.3, 0.2, 1.7], dtype=torch.float64)
    found = matching_point((GRID[:, None] + shift).sigmoid(), (point + shift).sigmoid(), GRID)
    torch.testing.assert_close(found, point, atol=0.04, rtol=0)


def test_damping_settles_an_update_that_would_overshoot_for_ever():
    damp, x = Damping(), torch.ones(2)
    for _ in range(25):
        x = x + damp("x", -torch.tensor([4.0, 0.5]) * x)
    assert x.abs().max() < 1e-4


def test_the_pooled_prior_is_a_student_t_about_its_best_centre():
    values = torch.tensor([0.2, 0.25, 0.3, 0.22, 3.0, 0.0], dtype=torch.float64)
    logs = values[:-1].log().numpy()

    def loss(centre):
        return (stats.t.logpdf(0, 3, scale=0.4) - stats.t.logpdf(logs, 3, centre, 0.4)).sum()

    found = PooledPrior(0.4, 3, strength=2).log_prob(values)
    assert found[-1] == 0
    assert float(found.sum()) == pytest.approx(-2 * optimize.minimize_scalar(loss).fun, rel=1e-5)
