"""HARNESS beside other models: ``python -m benchmarks.run``, then ``benchmarks.report``."""

__all__: list[str] = []
