"""`HarnessClassifier`: HARNESS as a scikit-learn estimator."""

import os
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ..frames import encode_labels, read_weights
from . import storage
from .contributions import contributions
from .fitted import DEFAULT_DRAWS, Fitted
from .local import fit_local
from .modes import plain_modes
from .options import read_options


def _is_dask(X: Any) -> bool:
    return hasattr(X, "__dask_graph__")


class HarnessClassifier(ClassifierMixin, BaseEstimator):
    """A binary classifier of smooth main effects and interactions that may differ by group.

    It takes tables as they are: text, categories, dates and missing values need no preprocessing.

    Args:
        group_columns: The column or columns that name each row's group, outermost level first.
        order: The highest order of interaction, from 1 to 5. Above 2, fitting is slower and the model
            keeps its training rows.
        prediction: "full" fits all rows at once. "divide" is the paper's algorithm: leave-m-out training,
            and the average of fits to blocks of 4,000 rows (1,000 above order 2). "auto" is "full" wherever
            cost and memory allow.
        random_state: The same seed gives the same model.
        verbose: Show a progress bar.
        device: Where to train, such as "cuda"; the CPU by default.
        column_kinds: Forces how columns are read, such as `{"ward": "category", "mrn": "ignore"}`.
        order_specific: False gives a column the same importance at every order: the paper's ablation.
        n_draws: The posterior draws behind standard deviations and credible bands. They are made when
            first needed, or by `save`; 0 does without them.

    Attributes:
        classes_: The two labels; the second is the event.
        selected_features_: The names of the columns that the model uses.
        columns_: How each column was read, as a DataFrame.
        history_: One row for each step of training, as a DataFrame.
        prediction_: "full" or "divide", as used.
        model_: The fitted `LaplaceGP`. It is None without the training rows: after a Dask fit, or after
            `load` at order 1 or 2.

    Examples:
        >>> from gp_harness.datasets import simulate
        >>> data = simulate(4, 1000, n_columns=20)
        >>> model = HarnessClassifier("group", random_state=0, verbose=False).fit(data.X, data.y)
        >>> model.predict_proba(data.X).shape
        (1000, 2)
    """

    def __init__(
        self,
        group_columns: Any = None,
        order: int = 2,
        prediction: str = "auto",
        random_state: Any = None,
        verbose: bool = True,
        device: str | torch.device | None = None,
        *,
        column_kinds: Mapping[Any, str] | None = None,
        order_specific: bool = True,
        n_draws: int = DEFAULT_DRAWS,
    ) -> None:
        self.group_columns = group_columns
        self.order = order
        self.prediction = prediction
        self.random_state = random_state
        self.verbose = verbose
        self.device = device
        self.column_kinds = column_kinds
        self.order_specific = order_specific
        self.n_draws = n_draws

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None, subjects: Any = None) -> Self:
        """Fit the model. If this fails or is interrupted, an earlier fit stays in place.

        Args:
            X: A pandas, Polars or Dask DataFrame, a list of dicts, or a two-dimensional array.
            y: Two classes: 0/1, -1/+1, booleans or strings.
            sample_weight: Only ratios matter: a weight of 2 is the row repeated for the same subject, and a
                weight of 0 drops it.
            subjects: Each row's patient. Repeated visits then do not pass for independent evidence.
        """
        settings, device, num_draws = read_options(vars(self))
        data = (X, y, sample_weight, subjects, self.group_columns, self.column_kinds)
        with plain_modes(device):
            if _is_dask(X):
                from ..distributed import fit_distributed

                return self._adopt(fit_distributed(*data, settings, device, num_draws))
            return self._adopt(fit_local(*data, settings, device, num_draws))

    def _adopt(self, fitted: Fitted) -> Self:
        names = fitted.schema.names_in
        state = {name: value for name, value in vars(self).items() if name != "feature_names_in_"} | {
            "_fitted": fitted,
            "classes_": fitted.classes,
            "n_features_in_": fitted.schema.n_features_in,
            "selected_features_": fitted.selected(),
            "columns_": fitted.schema.describe(),
            "history_": pd.DataFrame(fitted.history).rename_axis("step"),
            "prediction_": fitted.prediction,
            "model_": fitted.model,
        }
        if names is not None and all(isinstance(name, str) for name in names):
            state["feature_names_in_"] = np.array(names, dtype=object)
        self.__dict__ = state  # one step, so that no interruption leaves half of each model
        return self

    @property
    def _state(self) -> Fitted:
        check_is_fitted(self)
        return vars(self)["_fitted"]

    def encode(self, X: Any) -> torch.Tensor:
        """The table as the inputs of `model_`: the features, then the group codes.

        A feature that was not selected may be absent, and is then NaN.
        """
        fitted = self._state
        x = fitted.encode(X, unselected=True)
        return x if fitted.model is None else x.to(fitted.model.data[0])

    def decision_function(self, X: Any, return_std: bool = False) -> Any:
        """Each row's logit; with `return_std`, also its posterior standard deviation."""
        fitted = self._state
        if _is_dask(X):
            from ..distributed import predict_lazily

            return predict_lazily(fitted, X, "std" if return_std else "logit")
        x = fitted.encode(X)
        mean = fitted.latent_mean(x).numpy()
        return (mean, fitted.latent_variance(x).sqrt().numpy()) if return_std else mean

    def predict_proba(self, X: Any) -> Any:
        """The probabilities of `classes_`, `n x 2`. For a Dask DataFrame the result is lazy."""
        if _is_dask(X):
            from ..distributed import predict_lazily

            return predict_lazily(self._state, X, "proba")
        logit = torch.from_numpy(self.decision_function(X))
        return torch.stack([-logit, logit], dim=1).sigmoid().numpy()

    def predict(self, X: Any) -> Any:
        """The likelier class of each row."""
        if _is_dask(X):
            from ..distributed import predict_lazily

            return predict_lazily(self._state, X, "class")
        return self._state.classes[(self.decision_function(X) > 0).astype(int)]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of rows whose class is predicted rightly."""
        fitted = self._state
        right = (fitted.latent_mean(fitted.encode(X)).numpy() > 0) == encode_labels(y, X, fitted.classes)
        return float(np.average(right, weights=read_weights(sample_weight, X)))

    def contributions(self, X: Any) -> pd.DataFrame:
        """Each row's intercept, group, main and pair terms, which sum to `decision_function`."""
        return contributions(self._state, X)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file, without pickle. An existing file is replaced only on success."""
        storage.write(path, self._state, self.get_params())


def load(path: str | os.PathLike[str]) -> HarnessClassifier:
    """Read a model that `HarnessClassifier.save` wrote, onto the CPU."""
    fitted, parameters = storage.read(path)
    known = parameters.keys() & HarnessClassifier().get_params()  # options only bear on another fit
    return HarnessClassifier(**{name: parameters[name] for name in known})._adopt(fitted)
