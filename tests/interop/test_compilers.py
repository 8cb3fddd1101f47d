import gpytorch
import pytest
import torch

from gp_harness import FunctionalAnovaKernel, HarnessKernel, coefficient_tables
from tests.inference.models import classifier
from tests.kernels.reference import assert_close, mixed_table, scramble, table

pytestmark = [
    pytest.mark.filterwarnings("ignore:The .grad attribute"),  # torch raises and hides it at a graph break
    pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning"),
    pytest.mark.filterwarnings("ignore:`torch.jit.*` is deprecated"),
]


class Matrix(torch.nn.Module):
    def __init__(self, kernel):
        super().__init__()
        self.kernel = kernel

    def forward(self, x):
        return self.kernel(x).to_dense()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"order": 3, "interaction_functions": 1}], ids=str)
def test_compiling_changes_neither_values_nor_gradients(options):
    x = mixed_table(40)
    kernel = scramble(HarnessKernel.from_data(x, [5, 6], categorical_dims=[3], **options))
    matrix = Matrix(gpytorch.kernels.ScaleKernel(kernel).double())
    compiled = torch.compile(matrix, backend="aot_eager")
    for rows in (x, mixed_table(9, levels=(4, 5))):
        results = [function(rows) for function in (compiled, matrix)]
        assert_close(*results)
        assert_close(*(torch.autograd.grad(r.sum(), list(kernel.parameters())) for r in results))


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["dense", "cg"])
def test_compiled_predictions_are_the_eager_ones(solver):
    model, test = classifier(solver=solver)[0].eval(), table(7, levels=(3, 4))
    tables = coefficient_tables(model, num_draws=4)

    def moments(rows):
        latent = model(rows)
        return latent.mean, latent.variance, tables.latent_mean(rows), tables.latent_variance(rows)

    assert_close(torch.compile(moments, backend="eager")(test), moments(test))


def test_a_trace_without_groups_is_right_on_other_rows():
    x, other = mixed_table(40)[:, :5], mixed_table(13)[:, :5]
    other[0, 3] = 9  # an unseen level
    matrix = Matrix(scramble(FunctionalAnovaKernel.from_data(x, categorical_dims=[3]))).requires_grad_(False)
    assert_close(torch.jit.trace(matrix, x[1:3])(other), matrix(other))


def test_a_trace_with_groups_is_refused():
    x = table(20)
    with pytest.raises(NotImplementedError, match="traced"):
        torch.jit.trace(Matrix(HarnessKernel.from_data(x, [3, 4])), x)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(torch.compiler, "is_exporting"), reason="torch gives its own error")
def test_export_is_refused():
    x = table(20, levels=())
    with pytest.raises(NotImplementedError, match=r"torch\.export"):
        torch.export.export(Matrix(FunctionalAnovaKernel.from_data(x)), (x,), strict=False)
