import numpy as np
import pytest
import torch
from gp_harness.training.surrogate import REFINEMENT, Surrogate, refine


def linear_model(seed, orthogonal=False):
    """A Gaussian linear model of unit noise, where the evidence has a closed form."""
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(40, 6)) + rng.normal(size=(40, 1))
    if orthogonal:
        design = 6 * np.linalg.qr(design)[0]
    return design, design @ rng.normal(size=6) + rng.normal(size=40), rng.uniform(0.01, 1, 6)


def log_evidence(design, y, variance):
    covariance = np.eye(len(y)) + (design * variance) @ design.T
    return -(y @ np.linalg.solve(covariance, y) + np.linalg.slogdet(covariance)[1]) / 2


def exact_surrogate(design, y, variance):
    scaled = design * np.sqrt(variance)
    covariance = np.linalg.inv(np.eye(6) + scaled.T @ scaled)
    square, freedom = (covariance @ scaled.T @ y) ** 2, 1 - np.diag(covariance)
    return Surrogate(torch.tensor(square), torch.tensor(freedom), torch.ones(6, dtype=torch.float64))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("factor", [1e-4, 0.3, 20.0])
def test_changing_one_variance_gives_the_exact_evidence(seed, factor):
    design, y, variance = linear_model(seed)
    base = log_evidence(design, y, variance)
    expected = [log_evidence(design, y, variance * factor**one) - base for one in np.eye(6)]
    found = exact_surrogate(design, y, variance).evidence(torch.tensor(factor, dtype=torch.float64))
    np.testing.assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_orthogonal_terms_can_all_move_at_once(seed):
    design, y, variance = linear_model(seed, orthogonal=True)
    factor = torch.tensor(np.random.default_rng(seed).uniform(0.1, 5, 6))
    surrogate, moved = (exact_surrogate(design, y, v) for v in (variance, variance * factor.numpy()))
    expected = log_evidence(design, y, variance * factor.numpy()) - log_evidence(design, y, variance)
    assert float(surrogate.evidence(factor).sum()) == pytest.approx(expected)
    np.testing.assert_allclose(surrogate.degrees(factor), moved.freedom)
    surrogate.rescale(slice(None), factor)
    np.testing.assert_allclose(surrogate.square, moved.square)
    np.testing.assert_allclose(surrogate.freedom, moved.freedom)


def test_scaling_together_keeps_the_gradient_of_the_evidence():
    design, y, variance = linear_model(0)
    exact, step = exact_surrogate(design, y, variance), 1e-5
    information = torch.tensor(variance * (design**2).sum(0))
    orthogonal = information / (1 + information)
    surrogate = Surrogate(exact.square, orthogonal, exact.freedom / orthogonal)
    up, down = (log_evidence(design, y, variance * (1 + sign * step)) for sign in (1, -1))
    for version in (surrogate, surrogate.together()):
        slope = version.evidence(torch.tensor(1 + step, dtype=torch.float64)).sum() / step
        assert float(slope) == pytest.approx((up - down) / (2 * step), rel=1e-3)


def test_refine_follows_a_smooth_curve():
    coarse, fine = torch.linspace(0, 3, 13), torch.linspace(0, 3, 12 * REFINEMENT + 1)
    found = refine(torch.stack([coarse.sin(), coarse.cos()], dim=1))
    torch.testing.assert_close(found, torch.stack([fine.sin(), fine.cos()], dim=1), atol=0.03, rtol=0)
