"""Fitting and predicting on Dask. An estimator comes here when it is given a Dask DataFrame."""

try:
    import dask.dataframe  # noqa: F401
    import distributed  # noqa: F401
except ImportError as error:
    raise ImportError(
        f"Dask inputs need the dask extra ({error}). To get gp-harness[dask], run: "
        'pip install "dask[dataframe,distributed]"'
    ) from error

from .fit import fit_distributed
from .predict import predict_lazily

__all__ = ["fit_distributed", "predict_lazily"]
