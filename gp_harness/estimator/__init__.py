"""The scikit-learn estimator, and its model file."""

from .classifier import HarnessClassifier, load

__all__ = ["HarnessClassifier", "load"]
