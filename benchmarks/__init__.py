"""HARNESS beside XGBoost, the lasso and EBM: ``python -m benchmarks.run``, then ``benchmarks.report``."""

__all__: list[str] = []
