"""Everything that a fit produces, and the predictions made from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._memory import require_memory
from ..frames import Schema
from ..frames.encoder import Encoder
from ..frames.warn import warn_caller
from ..inference import CoefficientTables, coefficient_tables
from ..inference.prediction import predict
from ..training import HarnessGP
from .modes import plain_modes

UNSEEN = -1.0
DEFAULT_DRAWS = 64
_DRAW_BYTES = 32  # at the peak of making the draws, for each coefficient of each
_CHUNK_VALUES = 2**24  # drawn coefficients evaluated at once


class DrawsUnavailableError(ValueError):
    """The posterior draws have not been made, and the training rows are out of reach."""


def as_stored(draws: Tensor) -> Tensor:
    """Draws at the precision of the model file, which is far finer than their sampling error."""
    return draws.to(torch.float16)


@dataclass(eq=False)
class Fitted:
    """A fitted model.

    Attributes:
        schema: How tables are read.
        classes: The two labels.
        tables: The coefficients up to order two; all of the model unless the order is higher.
        history: A record for each step of training.
        prediction: "full" or "divide".
        seed: The seed of the fit, and of the posterior draws.
        num_draws: How many posterior draws to make when they are first needed.
        model: The GPyTorch model with its training rows, where they are at hand.
        draw: Makes the posterior draws (`k x N x D`) when there is no `model`. Copies and pickles drop it,
            since it refers to the training rows.
    """

    schema: Schema
    classes: np.ndarray
    tables: CoefficientTables
    history: list[dict[str, float]]
    prediction: str
    seed: int
    num_draws: int
    model: HarnessGP | None = None
    draw: Callable[[int, int], Tensor] | None = None

    @property
    def order(self) -> int:
        return self.tables.kernel.order

    @cached_property
    def encoder(self) -> Encoder:
        """Reads the columns that bear on predictions, and no others."""
        return self.schema.encoder(self._open_features())

    def encode(self, X: Any, warn: bool = True, *, unselected: bool = False) -> Tensor:
        """The model's inputs for a table: the features, then the group codes, in float64 on the CPU.

        Features that were not selected are NaN, unless `unselected` asks for those that the table has.
        """
        encoder = self.schema.encoder(self._open_features(), others=True) if unselected else self.encoder
        x = encoder(X, warn=warn)
        groups = x[:, x.shape[1] - len(encoder.groups) :]
        np.fmax(groups, UNSEEN, out=groups)  # missing too falls back to the parent, and is as uncertain
        x[...] = x.astype(np.float32)  # as the training rows were rounded, so that a knot is hit exactly
        return torch.from_numpy(x)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "encoder"} | {"draw": None}

    def tables_with_draws(self, required: bool = False) -> CoefficientTables:
        """The tables with their posterior draws, which are made on the first call.

        If they cannot be made, for lack of memory or after a Dask fit whose cluster has gone, this raises if
        they are `required`. Otherwise it warns and leaves them out, so that the model can still be saved.
        """
        if self.tables.draws is None:
            try:
                self.tables, self.draw = replace(self.tables, draws=as_stored(self._make_draws())), None
            except (DrawsUnavailableError, MemoryError) as error:
                if required:
                    raise
                warn_caller(f"Going on without standard deviations or credible bands. {error}")
        return self.tables

    def _make_draws(self) -> Tensor:
        if self.num_draws == 0:
            raise ValueError(
                "Uncertainty needs posterior draws, and this model has n_draws=0. "
                f"Refit with n_draws={DEFAULT_DRAWS}."
            )
        if self.model is not None:
            size, device = self.tables.coefficients.numel(), self.model.data[0].device
            require_memory(
                _DRAW_BYTES * self.num_draws * size,
                device,
                f"Making {self.num_draws:,} posterior draws of {size:,} coefficients",
                "Refit with a smaller n_draws, order=1, or fewer groups.",
            )
            with plain_modes(device):
                draws = coefficient_tables(self.model, self.num_draws, self.seed).draws
            assert draws is not None
            return draws
        if self.draw is None:
            raise DrawsUnavailableError(
                "The posterior draws need the training rows, which this copy of the model lacks. Save the "
                "original with save(path) while a Dask Client is running, or refit."
            )
        return self.draw(self.num_draws, self.seed)

    def _from_rows(self, x: Tensor, moment: str) -> Tensor:
        assert self.model is not None
        with torch.no_grad():
            return getattr(predict(self.model.eval(), [x.to(self.model.data[0])]), moment).to(x)

    def latent_mean(self, x: Tensor) -> Tensor:
        """The logit of each encoded row."""
        if len(x) == 0:
            return x.new_zeros(0)
        return self.tables.latent_mean(x) if self.tables.structure.is_tabular else self._from_rows(x, "mean")

    def latent_variance(self, x: Tensor) -> Tensor:
        """The posterior variance of each encoded row's logit."""
        if len(x) == 0:
            return x.new_zeros(0)
        if not self.tables.structure.is_tabular:
            return self._from_rows(x, "variance")
        tables = self.tables_with_draws(required=True)
        assert tables.draws is not None
        parts = tables.draws.split(max(1, _CHUNK_VALUES // tables.coefficients.numel()))
        first, *rest = (len(part) * replace(tables, draws=part).latent_variance(x) for part in parts)
        return sum(rest, first) / len(tables.draws)

    def _open_features(self) -> set[int]:
        """The places among the features of those whose gates are open at some order."""
        anova = self.tables.kernel.anova_kernel
        if anova.selection.is_made:
            return set(self.tables.terms.column.tolist())
        informative = torch.isin(
            torch.arange(anova.num_dims, device="cpu"), anova.bases.column[anova.bases.scale > 0]
        )
        return set(((anova.gate_weights() > 0).any(-1) & informative).nonzero()[:, 0].tolist())

    def selected(self) -> list[Any]:
        """The names of the features that bear on predictions."""
        features = self.schema.features
        return [features[j].name for j in sorted(self._open_features())]
