"""State dicts that gp-harness 0.1.0 wrote, which every release must load. Never regenerate the file."""

from pathlib import Path

import pytest
import torch
from gpytorch.kernels import MaternKernel
from safetensors.torch import load_file

from gp_harness import HarnessKernel, KernelBasis
from tests.inference.models import Classifier
from tests.kernels.reference import assert_close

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
