import pytest
import torch

from gp_harness import FunctionalAnovaKernel
from tests.kernels.reference import LargestTensor, assert_close, brute_anova, mixed_table, scramble, table


def mixed_kernel(order, n=30, device="cpu", **options):
    x = mixed_table(n, levels=(), device=device)
    return scramble(FunctionalAnovaKernel.from_data(x, order, categorical_dims=[3], **options)), x


@pytest.mark.parametrize("order", [1, 2, 3, 4, 6])
@pytest.mark.parametrize("options", [{}, {"interaction_functions": 2}, {"order_specific": False}], ids=str)
def test_values_and_gradients_equal_the_sum_over_subsets(order, options, device):
    kernel, x = mixed_kernel(order, device=device, **options)
    actual, expected = kernel(x[:20], x[10:]).to_dense(), brute_anova(kernel, x[:20], x[10:])
    assert_close(actual, expected)
    assert_close(kernel(x[:20], x[10:], diag=True), expected.diagonal())
    parameters = list(kernel.parameters())
    assert_close(*(torch.autograd.grad(k.sin().sum(), parameters) for k in (actual, expected)), 1e-9)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_each_term_is_centred(order):
    """With the other columns held fixed, averaging over a column's training values removes its terms."""
    kernel, x = mixed_kernel(order)
    for j in range(5):
        varied = x[1].repeat(len(x), 1)
        varied[:, j] = x[:, j]
        averaged, kappa = kernel(varied, x).to_dense().mean(0), kernel.kappa.detach()
        kernel.kappa = kappa.index_fill(0, torch.tensor(j), 0)
        assert_close(averaged, kernel(x[1:2], x).to_dense()[0])
        kernel.kappa = kappa


@pytest.mark.parametrize("junk", [torch.nan, torch.inf, -7.5])
@pytest.mark.parametrize("column", range(4))
def test_a_zero_kappa_is_blind_to_its_column(column, junk):
    kernel, x = mixed_kernel(3)
    kernel.kappa = kernel.kappa.index_fill(0, torch.tensor(column), 0)
    changed = x.index_fill(1, torch.tensor(column), junk)
    matrix = kernel(changed).to_dense()
    assert torch.equal(matrix, kernel(x).to_dense())
    assert all(g.isfinite().all() for g in torch.autograd.grad(matrix.sum(), list(kernel.parameters())))


def test_closed_columns_leave_the_computation():
    x = table(200, 40, levels=())
    kernel = FunctionalAnovaKernel.from_data(x)
    kernel.kappa = (torch.arange(40) < 2) * 0.5
    with LargestTensor() as largest:
        kernel(x, x[:5]).to_dense()
    assert largest.values <= x.numel() * 1.1


def test_with_every_gate_closed_only_the_intercept_is_left():
    kernel, x = mixed_kernel(3)
    kernel.kappa = 0.0
    assert_close(kernel(x).to_dense(), kernel.eta[0].square().expand(30, 30))
    assert_close(kernel(x, diag=True), kernel.eta[0].square().expand(30))


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_no_tensor_has_a_matrix_for_each_column(order):
    n, p = 300, 12
    x = table(n, p, levels=(), dtype=torch.float32)
    kernel, saved = FunctionalAnovaKernel.from_data(x, order), {}

    def remember(tensor):
        if tensor.shape == (n, n):
            saved[tensor.data_ptr()] = tensor
        return tensor

    with LargestTensor() as largest, torch.autograd.graph.saved_tensors_hooks(remember, lambda t: t):
        kernel(x).to_dense().sum().backward()
    assert largest.values < p * n * n / 4
    assert len(saved) <= order * (order + 1)


def test_the_gradient_in_the_inputs_is_exact():
    x = table(40, levels=())
    kernel = scramble(FunctionalAnovaKernel.from_data(x, 3))
    new = table(4, levels=()).requires_grad_()
    assert torch.autograd.gradcheck(lambda rows: kernel(rows, x[:3]).to_dense(), new)


def test_vectors_arrays_and_integers_are_accepted():
    x = torch.arange(12)
    expected = FunctionalAnovaKernel.from_data(x.float()[:, None])(x.float()[:, None]).to_dense()
    for data in (x, x.float(), x.numpy(), x.tolist()):
        assert_close(FunctionalAnovaKernel.from_data(data)(x).to_dense(), expected)


@pytest.mark.parametrize(("bounds", "draw"), [(None, torch.randn), ((0, 1), torch.rand)])
def test_the_plain_constructor_is_centred_on_its_reference(bounds, draw):
    kernel = FunctionalAnovaKernel(3, bounds=bounds)
    assert_close(kernel(draw(5, 3), draw(20_000, 3)).to_dense().mean(1), torch.ones(5), 0.03)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda x: FunctionalAnovaKernel.from_data(x, 0), ValueError, "order"),
        (lambda x: FunctionalAnovaKernel.from_data(x[:0]), ValueError, "at least one row"),
        (lambda x: FunctionalAnovaKernel.from_data([["a"]]), TypeError, "array of numbers"),
        (lambda x: FunctionalAnovaKernel.from_data(x, categorical_dims=[3]), ValueError, "categorical_dims"),
        (lambda x: FunctionalAnovaKernel.from_data(x, active_dims=[0, 5]), ValueError, "active_dims"),
        (lambda x: FunctionalAnovaKernel.from_data(x, lengthscale=1), TypeError, "lengthscale"),
        (lambda x: FunctionalAnovaKernel(3, bounds=(1, 0)), ValueError, "bounds"),
        (lambda x: FunctionalAnovaKernel(2)(x).to_dense(), ValueError, "expects 2 input columns, got 3"),
        (
            lambda x: FunctionalAnovaKernel(3).forward(x, x, last_dim_is_batch=True),
            NotImplementedError,
            "last",
        ),
    ],
)
def test_misuse_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call(torch.randn(9, 3))
