"""How well any model predicts an event, an amount or a time to an event, overall and by group."""

from .binary import calibration_table, evaluate
from .decisions import capacity_table, decision_curve
from .regression import evaluate_regression, regression_calibration
from .survival import evaluate_survival, survival_calibration

__all__ = [
    "calibration_table",
    "capacity_table",
    "decision_curve",
    "evaluate",
    "evaluate_regression",
    "evaluate_survival",
    "regression_calibration",
    "survival_calibration",
]
