"""A test of each term of a trained model, on tensors."""

from .findings import Finding, q_values, run_tests

__all__ = ["Finding", "q_values", "run_tests"]
