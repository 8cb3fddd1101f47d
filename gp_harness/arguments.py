"""Checks of arguments that several packages take."""

from numbers import Integral
from typing import Any


def check_count(
    name: str, value: Any, least: int = 1, most: int | None = None, *, allow_bool: bool = False
) -> None:
    """Raise a `ValueError` unless `value` is a Python or NumPy integer within the bounds, ends included."""
    is_whole = isinstance(value, Integral) and (allow_bool or not isinstance(value, bool))
    if not is_whole or value < least or (most is not None and value > most):
        bounds = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise ValueError(f"{name} must be an integer {bounds}, got {value!r}.")
