"""A test of each term of a trained model, on tensors."""

from .findings import Finding, run_tests
from .tails import q_values

__all__ = ["Finding", "q_values", "run_tests"]
