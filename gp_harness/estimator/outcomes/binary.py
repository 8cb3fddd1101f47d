"""Two classes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from torch import Tensor

from ...frames import count_labels, encode_labels, read_labels
from ...likelihoods import LaplaceBernoulliLikelihood
from .base import Outcome

_ONE_CLASS = "The rows of positive sample_weight hold only one class. Give both classes some weight."


@dataclass(frozen=True, eq=False)
class Binary(Outcome):
    """Labels, whose latent value is the logit of the second of `classes`."""

    kind = "binary"
    estimator = "HarnessClassifier"
    classes: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @property
    def unit(self) -> str:
        return "log odds"

    def inverse_link(self, latent: Tensor) -> Tensor:
        return latent.sigmoid()

    def read_part(self, y: Any, X: Any, weight: np.ndarray) -> tuple[pd.Series, Any]:
        labels, counts = count_labels(y, X)
        return labels, (counts, labels[weight > 0].drop_duplicates())

    def settled(self, facts: Sequence[Any]) -> Self:
        counts, weighted = zip(*facts, strict=True)
        totals = pd.concat(counts).groupby(level=0, sort=False, observed=True).sum()
        # Repeating each value by its rank keeps the commonest spelling of a class the commonest.
        labels = pd.Series(totals.index.repeat(totals.rank(method="dense").astype(int)))
        outcome = replace(self, classes=read_labels(labels, labels.to_frame())[0])
        labels = pd.concat(filter(len, weighted), ignore_index=True)
        if np.ptp(outcome.encode(labels, labels.to_frame())) == 0:
            raise ValueError(_ONE_CLASS)
        return outcome

    def encode(self, y: Any, X: Any) -> np.ndarray:
        return encode_labels(y, X, self.classes).astype(np.float32)

    def read(self, y: Any, X: Any, weight: np.ndarray) -> tuple[Self, np.ndarray]:
        classes, labels = read_labels(y, X)  # whole, y keeps its dtype in the classes
        if np.ptp(labels[weight > 0]) == 0:
            raise ValueError(_ONE_CLASS)
        return replace(self, classes=classes), labels[weight > 0].astype(np.float32)

    def events(self, target: np.ndarray) -> np.ndarray:
        return target > 0

    def sampling_shift(self, kept: np.ndarray) -> float:
        return float(np.log(kept[1] / kept[0]))

    def likelihood(self) -> LaplaceBernoulliLikelihood:
        return LaplaceBernoulliLikelihood()

    def attributes(self) -> dict[str, Any]:
        return {"classes_": self.classes}

    def probabilities(self, latent: Tensor) -> np.ndarray:
        """Those of `classes`, `n x 2`."""
        return (latent[:, None] * latent.new_tensor([-1, 1])).sigmoid().numpy()

    def labels(self, latent: Tensor) -> np.ndarray:
        """The likelier class of each row."""
        return self.classes[(latent > 0).long().numpy()]

    def to_dict(self) -> dict[str, Any]:
        values = [label.item() if isinstance(label, np.generic) else label for label in self.classes]
        return {"values": values, "dtype": self.classes.dtype.str}

    @classmethod
    def from_dict(cls, state: Mapping[str, Any]) -> Self:
        return cls(np.array(state["values"], dtype=state["dtype"]))
