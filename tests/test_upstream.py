"""Other libraries' private names: each does what we rely on, and the package uses them in one file."""

import ast
import importlib
import subprocess
import sys
from pathlib import Path

import gpytorch
import pyro
import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.likelihoods import BernoulliLikelihood, FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.priors import GammaPrior
from linear_operator.operators import DenseLinearOperator
from torch.testing import assert_close

from gp_harness import upstream

PACKAGE = Path(upstream.__file__).parent
MATRICES = torch.arange(54.0).reshape(2, 3, 3, 3)
INDEX = torch.tensor([1, 0])

# The private methods that the package's classes override.
HOOKS = {
    "torch.nn.Module": "_apply _load_from_state_dict _save_to_state_dict",
    "gpytorch.Module": "_clear_cache",
    "linear_operator.LinearOperator": """
        _diagonal _expand_batch _get_indices _getitem _matmul _mul_constant _mul_matrix _permute_batch _size
        _transpose_nonbatch _unsqueeze_batch
    """,
}


def test_the_base_classes_tell_the_stock_likelihoods_apart():
    for gaussian in (GaussianLikelihood, FixedNoiseGaussianLikelihood):
        assert issubclass(gaussian, upstream.GaussianLikelihoodBase)
    assert not issubclass(BernoulliLikelihood, upstream.GaussianLikelihoodBase)
    assert issubclass(BernoulliLikelihood, upstream.OneDimensionalLikelihood)


def test_the_noise_covariance_is_what_the_likelihood_adds():
    likelihood = FixedNoiseGaussianLikelihood(torch.tensor([1.0, 2.0]), learn_additional_noise=True)
    latent = gpytorch.distributions.MultivariateNormal(torch.zeros(2), torch.eye(2))
    noise = upstream.noise_covariance(likelihood, torch.Size([2]), [torch.zeros(2, 1)])
    assert_close(noise.to_dense(), likelihood(latent).covariance_matrix - torch.eye(2))


def test_known_noise_is_made_in_another_way_than_learned_noise():
    fixed = FixedNoiseGaussianLikelihood(torch.ones(2))
    assert upstream.makes_noise_like(GaussianLikelihood(), upstream.GaussianLikelihoodBase)
    assert upstream.makes_noise_like(fixed, FixedNoiseGaussianLikelihood)
    assert not upstream.makes_noise_like(fixed, upstream.GaussianLikelihoodBase)


def test_own_priors_come_with_their_getter_and_setter():
    prior = GammaPrior(2.0, 1.0)
    kernel = ScaleKernel(RBFKernel(lengthscale_prior=GammaPrior(1.0, 1.0)), outputscale_prior=prior)
    ((name, (found, getter, setter)),) = upstream.own_priors(kernel).items()
    setter(kernel, 3.0)
    assert (name, found) == ("outputscale_prior", prior)
    assert_close(getter(kernel), torch.tensor(3.0))


def test_a_removed_prior_leaves_no_trace():
    kernel = RBFKernel(lengthscale_prior=GammaPrior(2.0, 1.0))
    upstream.remove_prior(kernel, "lengthscale_prior")
    assert list(kernel.named_priors()) == []
    assert dict(kernel.named_children()).keys() == dict(RBFKernel().named_children()).keys()


def test_parameters_take_any_shape_only_within_the_block():
    kernel = RBFKernel()
    with upstream.any_shapes(kernel):
        kernel.lengthscale = torch.ones(4, 1, 1)
    assert kernel.lengthscale.shape == (4, 1, 1)
    with pytest.raises(RuntimeError):
        kernel.lengthscale = torch.ones(5, 1, 1)


def test_the_own_batch_shape_leaves_out_the_inner_kernels():
    kernel = ScaleKernel(RBFKernel(batch_shape=torch.Size([3])), batch_shape=torch.Size([2, 1]))
    assert (upstream.own_batch_shape(kernel), kernel.batch_shape) == ((2, 1), (2, 3))


def test_active_dims_survive_an_error_in_a_kernel():
    class Failing(gpytorch.kernels.Kernel):
        def forward(self, x1, x2, **params):
            upstream.restore_active_dims()
            raise ArithmeticError

    kernel = ScaleKernel(Failing(), active_dims=[1])
    with pytest.raises(ArithmeticError):
        kernel(torch.zeros(3, 2)).to_dense()
    assert kernel.active_dims.tolist() == [1]


@pytest.mark.parametrize(
    ("hook", "arguments", "expected"),
    [
        (upstream.get_item, (slice(2), slice(1, 3), 1, slice(None)), MATRICES[1, :, :2, 1:]),
        (
            upstream.get_indices,
            (INDEX, 2 * INDEX, 1 - INDEX, INDEX),
            MATRICES[1 - INDEX, INDEX, INDEX, 2 * INDEX],
        ),
        (upstream.matmul, (MATRICES,), MATRICES @ MATRICES),
        (upstream.mul_matrix, (DenseLinearOperator(MATRICES),), MATRICES**2),
        (upstream.expand_batch, (torch.Size([4, 2, 3]),), MATRICES.expand(4, 2, 3, 3, 3)),
        (upstream.unsqueeze_batch, (1,), MATRICES[:, None]),
        (upstream.permute_batch, (1, 0), MATRICES.transpose(0, 1)),
    ],
)
def test_an_operators_hook_does_what_the_tensor_does(hook, arguments, expected):
    assert_close(hook(DenseLinearOperator(MATRICES), *arguments).to_dense(), expected)


@pytest.mark.slow
def test_the_compiler_is_seen_once_it_is_used():
    code = """
import torch
from gp_harness.upstream import compiler_is_loaded
print(compiler_is_loaded())
torch.compile(abs, backend="eager")
print(compiler_is_loaded())
"""
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=PACKAGE.parent, text=True)
    assert printed.split() == ["False", "True"]


def test_a_pyro_model_is_seen_only_from_inside():
    with pyro.poutine.trace():
        assert upstream.in_pyro_model()
    assert not upstream.in_pyro_model()


@pytest.mark.parametrize("path", HOOKS)
def test_the_overridden_hooks_exist(path):
    module, _, name = path.rpartition(".")
    base = getattr(importlib.import_module(module), name)
    assert [hook for hook in HOOKS[path].split() if not hasattr(base, hook)] == []


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


@pytest.fixture(scope="module")
def nodes():
    files = set(PACKAGE.rglob("*.py")) - {Path(upstream.__file__)}
    return [node for file in files for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))]


def test_no_other_module_imports_a_private_name(nodes):
    imports = [node for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)]
    paths = [
        f"{getattr(node, 'module', None) or ''}.{alias.name}" for node in imports for alias in node.names
    ]
    assert [path for path in paths if any(map(is_private, path.split(".")))] == []


def test_no_other_module_reads_a_private_attribute_that_it_inherits(nodes):
    """ruff allows any name on `self`."""
    attributes = [node for node in nodes if isinstance(node, ast.Attribute) and is_private(node.attr)]
    ours = {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
    ours |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    ours |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    named_tuples = {"_asdict", "_fields", "_replace"}  # public, despite the underscore
    assert {node.attr for node in attributes} - ours - named_tuples == set()


def test_no_file_has_a_private_name():
    assert [file.name for file in PACKAGE.rglob("*.py") if is_private(file.stem)] == []
