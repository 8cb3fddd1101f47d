"""State dicts that gp-harness 0.1.0 wrote, which every release must load. Never regenerate the file."""

from pathlib import Path

import pytest
import torch
from gpytorch.kernels import MaternKernel
from safetensors.torch import load_file

from gp_harness import HarnessKernel, KernelBasis, fit_by_evidence
from gp_harness.bases.statistics import Role
from tests.inference.models import Classifier, Regressor, targets
from tests.kernels.reference import assert_close, table

FILE = Path(__file__).parent / "state_dicts_0.1.0.safetensors"
OPTIONS = {
    "plain": lambda: {},
    "options": lambda: {"order": 3, "interaction_functions": 2, "heterogeneity_by_order": True},
    "stock basis": lambda: {"basis": KernelBasis(MaternKernel()), "order_specific": False},
}


def build(name, built_on, x, y):
    return Classifier(x, y, HarnessKernel.from_data(built_on, [4, 5], **OPTIONS[name]())).double()


@pytest.mark.parametrize("name", OPTIONS)
def test_a_released_state_dict_gives_its_recorded_predictions(name):
    saved = load_file(FILE)
    model = build(name, torch.randint(2, (10, 6)).double(), saved["x"], saved["y"])
    prefix = f"{name}/"
    model.load_state_dict({k.removeprefix(prefix): v for k, v in saved.items() if k.startswith(prefix)})
    latent = model.eval()(saved["new"])
    assert_close(torch.stack([latent.mean, latent.variance]), saved[f"expected {name}"], 1e-7)


def test_a_released_state_dict_replaces_what_the_evidence_chose():
    saved, x = load_file(FILE), table(600, 4)
    kernel = HarnessKernel.from_data(x, [4, 5])
    fit_by_evidence(Regressor(x, targets(x) + 3 * (x[:, 2] > 0.5), kernel).double())
    assert (kernel.anova_kernel.bases.role == Role.STEP).any()
    model = Classifier(saved["x"], saved["y"], kernel).double()
    model.design_effect = 2.0
    model.load_state_dict({k.removeprefix("plain/"): v for k, v in saved.items() if k.startswith("plain/")})
    latent = model.eval()(saved["new"])
    assert_close(torch.stack([latent.mean, latent.variance]), saved["expected plain"], 1e-7)
