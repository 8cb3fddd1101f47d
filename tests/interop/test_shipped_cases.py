"""The test cases that GPyTorch ships."""

import unittest

import torch
from gpytorch.kernels import Kernel
from gpytorch.test import base_kernel_test_case, base_likelihood_test_case, model_test_case

from gp_harness import (
    DivideAndRecombineStrategy,
    FunctionalAnovaKernel,
    HarnessKernel,
    HierarchicalGroupKernel,
    LaplaceBernoulliLikelihood,
)
from tests.inference.models import Classifier, Variational


class KernelCases(base_kernel_test_case.BaseKernelTestCase):
    """The cases do not say how wide their data are, and these kernels have parameters for each column."""

    seed = 0

    def create_kernel_no_ard(self, **options) -> Kernel:
        width = {"test_active_dims_list": 4, "test_active_dims_range": 6}.get(self._testMethodName, 2)
        return self.create_kernel_ard(width, **options)


class TestAnovaKernel(KernelCases, unittest.TestCase):
    def create_kernel_ard(self, num_dims, **options):
        return FunctionalAnovaKernel(num_dims, **options)


class CodedCases(KernelCases):
    def create_data_no_batch(self):
        return super().create_data_no_batch().round()

    def create_data_single_batch(self):
        return super().create_data_single_batch().round()

    def create_data_double_batch(self):
        return super().create_data_double_batch().round()


class TestGroupKernel(CodedCases, unittest.TestCase):
    def create_kernel_ard(self, num_dims, **options):
        return HierarchicalGroupKernel([2] * num_dims, **options)


class TestHarnessKernel(CodedCases, unittest.TestCase):
    def create_kernel_ard(self, num_dims, active_dims=None, **options):
        parts = FunctionalAnovaKernel(num_dims - 1, **options), HierarchicalGroupKernel(2, **options)
        return HarnessKernel(*parts, [-1], active_dims=active_dims)


class TestLikelihood(base_likelihood_test_case.BaseLikelihoodTestCase, unittest.TestCase):
    seed = 1

    def create_likelihood(self):
        return LaplaceBernoulliLikelihood()

    def _create_targets(self, batch_shape=()):
        return torch.randint(2, (*batch_shape, 5)).float()


class ModelCases:
    def create_model(self, train_x, train_y, likelihood):
        return Classifier(train_x, train_y, FunctionalAnovaKernel.from_data(train_x))

    def create_test_data(self):
        return self.create_batch_test_data(())

    def create_likelihood_and_labels(self):
        return self.create_batch_likelihood_and_labels(())

    def create_batch_test_data(self, batch_shape=(3,)):
        return torch.randn(*batch_shape, 20, 2)

    def create_batch_likelihood_and_labels(self, batch_shape=(3,)):
        return LaplaceBernoulliLikelihood(), torch.randint(2, (*batch_shape, 20)).float()


class TestLaplaceGP(ModelCases, model_test_case.BaseModelTestCase, unittest.TestCase):
    pass


class TestDividedLaplaceGP(TestLaplaceGP):
    def create_model(self, *args):
        return DivideAndRecombineStrategy(2).attach(super().create_model(*args))


class TestVariationalModel(ModelCases, model_test_case.VariationalModelTestCase, unittest.TestCase):
    def create_model(self, train_x, train_y, likelihood):
        return Variational(torch.randn(8, 2), FunctionalAnovaKernel.from_data(train_x))
