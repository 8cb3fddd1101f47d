import copy
import pickle

import pytest
import torch
from gpytorch.constraints import GreaterThan, Interval, LessThan, Positive
from gpytorch.priors import GammaPrior, HalfCauchyPrior, LogNormalPrior, NormalPrior, UniformPrior

from gp_harness import FunctionalAnovaKernel, HierarchicalGroupKernel
from tests.kernels.reference import assert_close, scramble

CODES = torch.tensor([[0, 0], [0, 1], [1, 0]], dtype=torch.float64)
NAMES = ["kappa", "tau", "eta"]


@pytest.fixture(params=["anova", "groups"])
def make(request):
    """Builds either gated kernel, over five items."""
    if request.param == "groups":
        return lambda **options: HierarchicalGroupKernel.from_data(CODES, **options)
    return lambda **options: FunctionalAnovaKernel.from_data(torch.randn(20, 5).double(), **options)


def log_prior(kernel):
    return sum(
        prior.log_prob(closure(module)).sum() for _, module, prior, closure, _ in kernel.named_priors()
    )


@pytest.mark.parametrize("cut", [0, 0.3])
@pytest.mark.parametrize("name", NAMES)
def test_setters_round_trip_and_reach_both_ends(make, name, cut):
    kernel = make()
    kernel.cut = cut
    value = torch.rand_like(getattr(kernel, name))
    value[0], value[1] = 0, 1
    kernel.initialize(**{name: value})
    assert_close(getattr(kernel, name), value, 1e-14)
    assert not getattr(kernel, name)[0].any()
    assert all(
        g.isfinite().all() for g in torch.autograd.grad(log_prior(kernel), getattr(kernel, f"raw_{name}"))
    )


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [("kappa", 2.0, "raw_kappa"), ("eta", -1.0, "raw_eta"), ("tau", [0.1] * 3, "shape"), ("cut", 1, "cut")],
)
def test_impossible_values_are_refused(make, name, value, message):
    with pytest.raises(ValueError, match=message):
        setattr(make(), name, value)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    "constraint",
    [
        lambda: Interval(0.6, 0.9),
        lambda: Interval(0.6, 0.9, transform=None),
        lambda: GreaterThan(3.0, transform=None),
        lambda: GreaterThan(3.0),
        lambda: LessThan(0.2),
        lambda: Positive(transform=torch.exp, inv_transform=torch.log),
    ],
)
def test_any_constraint_starts_strictly_inside_itself(make, name, constraint):
    constraint = constraint()
    value = make(**{f"{name}_constraint": constraint}).constrained(name)
    assert ((value > constraint.lower_bound) & (value < constraint.upper_bound) & (value > 0)).all()


@pytest.mark.parametrize("options", [{}, {"transform": None}], ids=str)
@pytest.mark.parametrize("start", [0.7, torch.linspace(0.1, 0.9, 5)], ids=["one", "each"])
def test_a_constraints_initial_value_is_kept(make, start, options):
    kernel = make(kappa_constraint=Interval(0.0, 2.0, initial_value=start, **options))
    assert_close(kernel.kappa, torch.as_tensor(start).double().expand(5), 1e-6)


def test_constraints_and_priors_can_be_replaced_afterwards(make):
    kernel = make()
    kernel.register_constraint("raw_kappa", Positive())
    kernel.kappa = 4.0
    kernel.set_prior("tau", None)
    kernel.set_prior("eta", None)
    kernel.register_prior("kappa_prior", NormalPrior(0.0, 1.0), "kappa")
    assert_close(
        log_prior(kernel), NormalPrior(0.0, 1.0).log_prob(torch.full((5,), 4.0).double()).sum(), 1e-6
    )


@pytest.mark.parametrize("batch_shape", [(), (2,)])
@pytest.mark.parametrize(
    "prior",
    [
        lambda: GammaPrior(2.0, torch.arange(1.0, 6.0)),
        lambda: LogNormalPrior(0.0, 1.0),
        lambda: HalfCauchyPrior(0.1),
        lambda: NormalPrior(0.0, 1.0),
        lambda: UniformPrior(0.0, 1.0),
    ],
)
def test_priors_can_be_sampled_copied_and_saved(make, prior, batch_shape):
    kernel = scramble(make(kappa_prior=prior(), batch_shape=batch_shape))
    for name in NAMES:
        before = getattr(kernel, name).detach()
        kernel.sample_from_prior(f"{name}_prior")
        assert (getattr(kernel, name) != before).all()
        assert (getattr(kernel, name) > 0).all()
    fresh = make(kappa_prior=prior(), batch_shape=batch_shape)
    fresh.load_state_dict(kernel.state_dict())
    for clone in (fresh, copy.deepcopy(kernel), pickle.loads(pickle.dumps(kernel))):
        assert_close(log_prior(clone), log_prior(kernel))
    clone.sample_from_prior("eta_prior")
    assert not torch.equal(clone.eta, kernel.eta)


@pytest.mark.parametrize("option", ["kappa_prior", "eta_constraint"])
def test_a_number_is_not_a_prior_or_a_constraint(make, option):
    with pytest.raises(TypeError, match=option):
        make(**{option: 0.5})
