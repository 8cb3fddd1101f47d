"""The estimator's model and its training, on tensors."""

from .fit import Settings, prepare_prediction, train
from .model import HarnessGP

__all__ = ["HarnessGP", "Settings", "prepare_prediction", "train"]
