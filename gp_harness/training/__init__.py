"""The estimator's model and its training, on tensors."""

from .evidence import fit_by_evidence
from .fit import Settings, prepare_prediction, train
from .model import HarnessGP

__all__ = ["HarnessGP", "Settings", "fit_by_evidence", "prepare_prediction", "train"]
