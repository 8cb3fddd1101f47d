"""An `ExactGP`'s predictions from coefficient tables, once its kernel has a selection and its rows are many.

GPyTorch would run conjugate gradients on the rows, to a loose tolerance and once for every test row.
"""

from functools import cached_property
from typing import Any

import torch
from gpytorch import settings
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..kernels.structure import StructuredKernel, low_order_operator, structure_of
from ..likelihoods.gaussian import StockGaussian
from ..operators import HarnessOperator
from .covariance import LazyCovariance
from .iterative import LocalRows, TableSolver, posterior_draws
from .newton import MAX_NEWTON_STEPS
from .observations import Observations
from .posterior import EXACT_ROWS, NodeTable, num_draws

_STOCK_TOLERANCE = 0.01  # GPyTorch's `eval_cg_tolerance`


class _Fit:
    """The posterior mean of the coefficients, and draws about it on request."""

    def __init__(self, operator: HarnessOperator, observations: Observations) -> None:
        self._rows, self._variances = LocalRows(operator.design(), observations), operator.variances()
        solver = TableSolver(self._rows, operator.tree, self._variances)
        self.mean = NodeTable(operator.terms, operator.tree, solver.fit(MAX_NEWTON_STEPS))

    @cached_property
    def draws(self) -> NodeTable:
        terms, tree = self.mean.terms, self.mean.tree
        count = num_draws(terms, len(self._rows.curvature))
        with torch.inference_mode(False):  # later predictions may need gradients
            return NodeTable(terms, tree, posterior_draws(self._rows, tree, self._variances, count, 0))


class _Spread:
    """The posterior covariance at the rows of an operator."""

    def __init__(self, fit: _Fit, cross: HarnessOperator) -> None:
        self.fit, self.prior = fit, cross.replaced(right=cross.left, right_node=cross.left_node)

    def covariance(self, diag: bool, rows: Tensor | None = None) -> Tensor:
        prior: Any = self.prior if rows is None else self.prior[rows, :][:, rows]
        return self.fit.draws.covariance(prior, diag)


class TableStrategy(DefaultPredictionStrategy):
    """Stands in for GPyTorch's conjugate gradients, unless its settings ask for more than those give."""

    @cached_property
    def _fit(self) -> _Fit:
        with torch.inference_mode(False), torch.no_grad():
            family, mean = StockGaussian(self.likelihood, self.train_inputs), self.train_prior_dist.mean
            operator = low_order_operator(self.train_prior_dist.lazy_covariance_matrix)
            mean = mean.to(operator.dtype)
            rows = Observations(
                family.as_target(self.train_labels, mean), mean, torch.ones_like(mean), family
            )
            return _Fit(operator, rows)

    def _applies(self, cross: Tensor | LinearOperator) -> bool:
        return (
            isinstance(cross, HarnessOperator)
            and not (cross.batch_shape or self.lik_train_train_covar.batch_shape)
            and self.train_labels.dim() == 1
            and structure_of(self.train_prior_dist.lazy_covariance_matrix) is not None
            and self.num_train > settings.max_cholesky_size.value()
            and settings.fast_computations.solves.on()
            and settings.eval_cg_tolerance.value() >= _STOCK_TOLERANCE
            and settings.detach_test_caches.on()
            and settings.observation_nan_policy.value() == "ignore"
        )

    def exact_predictive_mean(self, test_mean: Tensor, test_train_covar: Any) -> Tensor:
        if not self._applies(test_train_covar):
            return super().exact_predictive_mean(test_mean, test_train_covar)
        return test_mean + self._fit.mean.evaluate(test_train_covar)

    def exact_predictive_covar(self, test_test_covar: Any, test_train_covar: Any) -> LinearOperator:
        if (
            not self._applies(test_train_covar)
            or self.num_train <= EXACT_ROWS
            or settings.skip_posterior_variances.on()
        ):
            return super().exact_predictive_covar(test_test_covar, test_train_covar)
        like = test_train_covar.left[:, :0].sum(1)  # it has a gradient if the test rows' terms have
        return LazyCovariance(like, _Spread(self._fit, test_train_covar))


StructuredKernel.selected_strategy = TableStrategy  # kernels lie below this package, and cannot import it
