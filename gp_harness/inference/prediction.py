"""A model's cached block fits, and the predictive distribution that averages them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor

from .observations import Observations
from .posterior import Posterior, Prior, fit_block

CHUNK_ROWS = 1024


def prior_of(model: Any, **kwargs: Any) -> Prior:
    """The model's `forward`, with its hooks."""
    return partial(gpytorch.Module.__call__, model, **kwargs)


def _fingerprint(model: Any) -> list[Tensor]:
    return [t.detach() for t in (*model.parameters(), *model.buffers())]


class BlockFits:
    """The posterior of each block of a model's training rows. Copies and pickles drop it."""

    def __init__(self, model: Any, prior: Prior) -> None:
        inputs = [x.detach() for x in model.train_inputs]
        rows = Observations.of(model.likelihood, model, prior(*inputs), model.train_targets)
        division = getattr(model, "division", None)
        n = rows.mean.shape[-1]
        blocks = [slice(None)] if division is None else [b.to(rows.mean.device) for b in division.blocks(n)]
        self.posteriors: list[Posterior] = [
            fit_block(model, prior, [x[..., block, :] for x in inputs], rows[..., block]) for block in blocks
        ]
        self._state = [t.clone() for t in _fingerprint(model)]

    def __reduce__(self) -> tuple[Callable[[], None], tuple[()]]:
        return _nothing, ()

    def is_current(self, model: Any) -> bool:
        """Whether the hyperparameters, dtype and device are still those of the fit."""
        state = _fingerprint(model)
        return len(state) == len(self._state) and all(
            a.dtype == b.dtype and a.device == b.device and torch.equal(a, b)
            for a, b in zip(state, self._state, strict=True)
        )

    def average(self, result: Callable[[Posterior], Tensor]) -> Tensor:
        first, *rest = self.posteriors
        return sum(map(result, rest), result(first)) / len(self.posteriors)


def _nothing() -> None:
    return None


def block_fits(model: Any, prior: Prior) -> BlockFits:
    """The model's cached fits, made anew if they are missing or out of date."""
    fits = model.prediction_strategy
    if not (isinstance(fits, BlockFits) and fits.is_current(model)):
        with torch.no_grad():
            fits = model.prediction_strategy = BlockFits(model, prior)
    return fits


class _Prediction:
    """The averaged moments at some test rows, with gradients only if those rows ask for them."""

    def __init__(self, model: Any, prior: Prior, inputs: Sequence[Tensor]) -> None:
        self.model, self.prior, self.inputs, self.fits = model, prior, inputs, block_fits(model, prior)
        self.grad = torch.is_grad_enabled() and any(x.requires_grad for x in inputs)

    def _in_chunks(self, method: str, *args: bool) -> Tensor:
        chunks = zip(*(x.split(CHUNK_ROWS, dim=-2) for x in self.inputs), strict=True)
        return torch.cat([self._average(method, chunk, *args) for chunk in chunks], dim=-1)

    def _average(self, method: str, inputs: Sequence[Tensor], *args: bool) -> Tensor:
        with torch.set_grad_enabled(self.grad):
            return self.fits.average(lambda block: getattr(block, method)(self.prior, inputs, *args))

    def mean(self) -> Tensor:
        return self._in_chunks("mean")

    def covariance(self, diag: bool) -> Tensor:
        if not self.fits.is_current(self.model):
            raise RuntimeError("The model has changed since this prediction was made. Call the model again.")
        return (
            self._in_chunks("covariance", True) if diag else self._average("covariance", self.inputs, False)
        )


class _LazyCovariance(LinearOperator):
    """A covariance whose diagonal is computed in chunks, and the rest only if it is asked for."""

    def __init__(self, mean: Tensor, prediction: _Prediction) -> None:
        super().__init__(mean, prediction=prediction)
        self._mean, self._prediction = mean, prediction
        self._known: dict[bool, Tensor] = {}

    def _get(self, diag: bool) -> Tensor:
        if diag not in self._known:
            with torch.set_grad_enabled(self._prediction.grad):
                self._known[diag] = self._prediction.covariance(diag)
        return self._known[diag]

    def _size(self) -> torch.Size:
        return torch.Size((*self._mean.shape, self._mean.shape[-1]))

    def _diagonal(self) -> Tensor:
        return self._get(diag=True).expand_as(self._mean).contiguous()

    def to_dense(self) -> Tensor:
        return self._get(diag=False).expand(self.shape)

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self.to_dense() @ rhs

    # Everything else runs on the dense matrix, which carries the gradients.
    def evaluate_kernel(self) -> LinearOperator:
        return DenseLinearOperator(self.to_dense())

    def representation(self) -> tuple[Tensor, ...]:
        return self.evaluate_kernel().representation()

    def representation_tree(self) -> Any:
        return self.evaluate_kernel().representation_tree()

    def _getitem(self, *index: Any) -> LinearOperator:
        return self.evaluate_kernel()._getitem(*index)

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return self if batch_shape == self.batch_shape else self.evaluate_kernel()._expand_batch(batch_shape)

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return self.evaluate_kernel()._unsqueeze_batch(dim)

    def _permute_batch(self, *dims: int) -> LinearOperator:
        return self.evaluate_kernel()._permute_batch(*dims)


def predict(model: Any, inputs: Sequence[Tensor], **kwargs: Any) -> MultivariateNormal:
    """The latent predictive distribution at `inputs` (each `... x t x d`)."""
    inputs = [x.unsqueeze(-1) if x.dim() == 1 else x for x in inputs]
    prediction = _Prediction(model, prior_of(model, **kwargs), inputs)
    mean = prediction.mean()
    return MultivariateNormal(mean, _LazyCovariance(mean, prediction))
