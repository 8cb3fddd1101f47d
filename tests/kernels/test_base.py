"""GPyTorch's conventions: batches, active dimensions, state dicts and subclasses."""

import pytest
import torch
from gpytorch.kernels import ScaleKernel

from gp_harness import (
    FunctionalAnovaKernel,
    HarnessKernel,
    HierarchicalGroupKernel,
    LeaveMOutCV,
    coefficient_tables,
)
from tests.inference.models import Classifier, harness, labels
from tests.kernels.reference import assert_close, mixed_table, scramble, table

BUILDERS = {
    "anova": lambda x, **options: FunctionalAnovaKernel.from_data(x, active_dims=[0, 2], **options),
    "groups": lambda x, **options: HierarchicalGroupKernel.from_data(x, active_dims=[3, 4], **options),
    "harness": lambda x, **options: harness(x, active_dims=[1, 2, 3, 4], **options),
    "by order": lambda x, **options: harness(x, heterogeneity_by_order=True, **options),
}


@pytest.fixture(params=BUILDERS)
def build(request):
    return BUILDERS[request.param]


def test_a_batch_is_its_members(build):
    x = table(24)
    kernel = scramble(build(x, batch_shape=[2]))
    left, right = x.view(3, 2, 4, 5), x[:6]
    lazy = kernel(left, right)
    matrix = lazy.to_dense()
    assert matrix.shape == (3, 2, 4, 6)
    for i in range(3):
        for j in range(2):
            assert_close(kernel[j](left[i, j], right).to_dense(), matrix[i, j])
            assert_close(kernel(left, right)[i, j].to_dense(), matrix[i, j])
    assert_close(kernel(left, right)[:, 1].to_dense(), matrix[:, 1])
    assert_close(kernel(left, diag=True), kernel(left).to_dense().diagonal(dim1=-2, dim2=-1))
    assert_close(kernel.expand_batch((3, 2))(left, right).to_dense(), matrix)


def test_members_of_a_batch_may_close_different_columns():
    x = table(12)
    kernel = scramble(harness(x, batch_shape=[2]))
    kernel.anova_kernel.kappa = torch.tensor([[0, 0.5, 0.5], [0.5, 0, 0]])
    assert_close(kernel(x).to_dense(), torch.stack([kernel[i](x).to_dense() for i in range(2)]))


def test_active_dims_hold_inside_a_scale_kernel(build):
    x = table(12)
    kernel = scramble(build(x))
    scaled = ScaleKernel(kernel).double()
    assert_close(scaled(x).to_dense(), scaled.outputscale * kernel(x).to_dense())
    assert_close(scaled(x, diag=True), scaled.outputscale * kernel(x, diag=True))


@pytest.mark.parametrize("kind", [FunctionalAnovaKernel, HierarchicalGroupKernel])
def test_from_data_takes_all_columns_or_just_the_active_ones(kind):
    x = table(12)
    expected = kind.from_data(x[:, 3:])(x[:, 3:]).to_dense()
    for data, dims in ((x, [3, 4]), (x, torch.tensor([-2, -1])), (x[:, 3:], (3, 4))):
        assert_close(kind.from_data(data, active_dims=dims)(x).to_dense(), expected)


def test_a_state_dict_loads_into_a_kernel_built_from_other_data_or_none():
    x = mixed_table(60, levels=(3, 4))
    kernel = scramble(harness(x, categorical_dims=[3]))
    kernel.anova_kernel.cut = 0.4
    plain = HarnessKernel(FunctionalAnovaKernel(5), HierarchicalGroupKernel([1, 1]), [5, 6]).double()
    for fresh in (harness(table(8, 5)), plain):
        fresh.load_state_dict(kernel.state_dict())
        assert torch.equal(fresh(x).to_dense(), kernel(x).to_dense())
    with pytest.raises(RuntimeError, match="size mismatch"):
        harness(table(8, 4)).load_state_dict(kernel.state_dict())


def test_double_may_come_before_or_after(build):
    x = table(30, dtype=torch.float32)
    assert_close(build(x).double()(x.double()).to_dense(), build(x.double())(x.double()).to_dense(), 1e-5)


class Doubled:
    def forward(self, x1, x2, **params):
        return 2 * super().forward(x1, x2, **params)


class DoubledAnova(Doubled, FunctionalAnovaKernel):
    pass


class DoubledGroups(Doubled, HierarchicalGroupKernel):
    pass


class DoubledHarness(Doubled, HarnessKernel):
    pass


def patched(x):
    kernel = harness(x)
    kernel.forward = lambda *args, **params: 2 * HarnessKernel.forward(kernel, *args, **params)
    return kernel


@pytest.mark.parametrize(
    "subclassed",
    [
        lambda x: DoubledHarness.from_data(x, [1, 2]),
        lambda x: HarnessKernel(DoubledAnova.from_data(x[:, :1]), harness(x).group_kernel, [1, 2]),
        lambda x: HarnessKernel(harness(x).anova_kernel, DoubledGroups.from_data(x[:, 1:]), [1, 2]),
        patched,
    ],
)
def test_an_overridden_forward_is_never_bypassed(subclassed):
    x = table(810, 1)  # enough rows for the operator and the iterative solver
    y, kernel, stock = labels(x), subclassed(x), ScaleKernel(harness(x)).double()
    stock.outputscale = 2.0
    assert_close(kernel(x).to_dense(), stock(x).to_dense(), 1e-6)
    models = [Classifier(x, y, k).double() for k in (kernel, stock)]
    assert_close(*(LeaveMOutCV(m.likelihood, m, 50, 200)(m(x), y) for m in models), 1e-6)
    with pytest.raises(ValueError, match="not overridden"):
        coefficient_tables(models[0])
    with pytest.raises(ValueError, match="not overridden"):
        Classifier(x, y, kernel, solver="cg").double().eval()(x[:2])


def test_from_data_goes_through_a_subclasss_constructor():
    class Named(HarnessKernel):
        def __init__(self, anova_kernel, group_kernel, group_dims, name="none"):
            super().__init__(anova_kernel, group_kernel, group_dims)
            self.name = name

    class Offsets(HierarchicalGroupKernel):
        def __init__(self, num_groups, start):
            super().__init__(num_groups)
            self.offset = torch.nn.Parameter(torch.full_like(self.kappa, start))

    class Scaled(FunctionalAnovaKernel):
        def __init__(self, *args, scale, **options):
            super().__init__(*args, **options)
            self.scale = torch.nn.Parameter(torch.tensor(scale))

    x = table(50)
    named = Named.from_data(x, [3, 4], name="mine", interaction_functions=2)
    assert (named.name, named.anova_kernel.interaction_functions) == ("mine", 2)
    assert Offsets.from_data(x[:, 3:], start=1.0).offset.shape == (8,)
    assert Scaled.from_data(x, scale=2.0).scale.dtype == torch.float64
