"""Times to an event, some of them censored."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ...frames.outcomes import check_survival, read_survival
from ...likelihoods import LaplaceCoxLikelihood
from .base import Outcome, Residuals

MOST_STEPS = 512


def baseline_times(event_times: np.ndarray) -> np.ndarray:
    """The distinct times; or `MOST_STEPS` of them, closer together among the first and the last events."""
    if len(distinct := np.unique(event_times)) <= MOST_STEPS:
        return distinct
    levels = (1 - np.cos(np.linspace(0, np.pi, MOST_STEPS))) / 2
    return np.unique(np.quantile(event_times, levels, method="nearest"))


@dataclass(frozen=True, eq=False)
class Survival(Outcome):
    """Proportional hazards, whose latent value is the log of the hazard relative to the baseline's.

    Attributes:
        follow_up: The longest time in training.
        times: Where the baseline steps.
        hazard: The baseline cumulative hazard from each of those times on.
    """

    kind = "survival"
    estimator = "HarnessSurvival"
    follow_up: float = 0.0
    times: Sequence[float] = ()
    hazard: Sequence[float] = ()

    @property
    def unit(self) -> str:
        return "log relative hazard"

    def inverse_link(self, latent: Tensor) -> Tensor:
        return latent.exp()

    def read_part(self, y: Any, X: Any, weight: np.ndarray) -> tuple[pd.DataFrame, Any]:
        time, event = read_survival(y, X, whole=False)
        kept = time[weight > 0]
        facts = len(kept), event[weight > 0].sum(), kept.min(initial=np.inf), kept.max(initial=-np.inf)
        return pd.DataFrame({"time": time, "event": event}), facts

    def settled(self, facts: Sequence[Any]) -> Self:
        rows, events, earliest, latest = zip(*facts, strict=True)
        check_survival(sum(rows), sum(events), min(earliest), max(latest))
        return replace(self, follow_up=float(max(latest)))

    def encode(self, y: Any, X: Any) -> np.ndarray:
        return np.column_stack(read_survival(y, X, whole=False))

    def events(self, target: np.ndarray) -> np.ndarray:
        return target[:, 1] > 0

    def giveaways(self, target: np.ndarray) -> list[tuple[Any, np.ndarray]]:
        """The event, and its time. The date of entry may well determine a time of censoring."""
        return [(slice(None), target[:, 1]), (self.events(target), target[self.events(target), 0])]

    def likelihood(self) -> LaplaceCoxLikelihood:
        return LaplaceCoxLikelihood()

    def finished(self, likelihood: Any, residuals: Callable[[], Residuals]) -> Self:
        if likelihood.times_fixed:  # its baseline is then that of more rows than are at hand
            times = likelihood.times.cpu().numpy()
        else:
            rows = residuals()
            times = baseline_times(rows.target[self.events(rows.target), 0])
            with torch.device("cpu"):
                likelihood = self.likelihood().profiled(
                    *map(torch.tensor, (rows.latent, rows.target, rows.weight))
                )
        return replace(self, times=times.tolist(), hazard=likelihood.cumulative_baseline(times).tolist())

    def attributes(self) -> dict[str, Any]:
        hazard = np.array(self.hazard)
        columns = {"cumulative_hazard": hazard, "survival": np.exp(-hazard)}
        baseline = pd.DataFrame(columns, index=pd.Index(self.times, name="time"))
        return {"baseline_": baseline, "follow_up_": self.follow_up}

    def risk(self, latent: Tensor, times: np.ndarray) -> np.ndarray:
        """The probability of the event by each time, `n x len(times)`."""
        baseline = latent.new_tensor([0.0, *self.hazard])[np.searchsorted(self.times, times, side="right")]
        return (-(latent[:, None] + baseline.log()).exp()).expm1().abs().numpy()
