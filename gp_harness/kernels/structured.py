"""Where an `ExactGP` that release 0.1 pickled after a prediction looks for its cached matrix."""

from .lazy import LazyMatrix

_LazyMatrix = LazyMatrix
