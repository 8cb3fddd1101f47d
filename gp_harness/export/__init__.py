"""A fitted estimator as an ONNX file. Only writing one imports `onnx`."""

from .write import export_onnx

__all__ = ["export_onnx"]
