"""`write_report`: checking its arguments, and writing the file."""

import os
import warnings
from collections.abc import Mapping
from numbers import Integral
from pathlib import Path
from typing import Any

from ..estimator import HarnessClassifier
from ..estimator.container import destination, replace_file
from ..explain.view import check_count, read
from .cohort import score_cohort

__all__ = ["write_report"]


def write_report(
    model: HarnessClassifier,
    X: Any,
    y: Any,
    path: str | os.PathLike[str],
    *,
    subjects: Any = None,
    periods: Any = None,
    peers: Mapping[str, Any] | None = None,
    patient: int | None = None,
    title: str = "Risk model report",
    outcome: str | None = None,
    min_group_size: int = 30,
    n_bootstrap: int = 200,
) -> Path:
    """Write one HTML file on how well a model predicts, what drives it and how groups differ.

    The file needs no script or network, and holds no row of `X` unless `patient` asks for one. Writing it
    needs the extra `gp-harness[plot]`.

    Args:
        model: A fitted or loaded classifier.
        X: Rows that the model was not trained on. If it evidently was, this warns, and so does the report.
        y: Their labels.
        path: The file. An existing one is replaced only on success.
        subjects: Each row's patient, so that intervals allow for repeated visits.
        periods: Labels to score apart, such as "retrospective" and "prospective".
        peers: Other models' probabilities of the event for the same rows, by name, to score beside this one.
        patient: The position in `X` of a row to show as a worked example, with its values.
        title: The report's heading.
        outcome: The event in words, such as "readmission within 30 days".
        min_group_size: Groups with fewer rows are neither scored nor drawn.
        n_bootstrap: The draws behind the scores' intervals; 0 for none.

    Returns:
        The file's absolute path.
    """
    from .sections import page  # imports matplotlib, whose absence should be told before any work is done

    if not isinstance(model, HarnessClassifier):
        raise TypeError(
            f"model must be a fitted HarnessClassifier, got {type(model).__name__}. For a GPyTorch model, "
            "use gp_harness.explain and gp_harness.plots."
        )
    target, view = destination(path), read(model, X)
    check_count("min_group_size", min_group_size, 0)
    n = len(view.split.x)
    if patient is not None and (
        isinstance(patient, bool) or not isinstance(patient, Integral) or not -n <= patient < n
    ):
        raise ValueError(f"patient must be a row's position in X, from 0 to {n - 1}, got {patient!r}.")
    cohort = score_cohort(model._state, view, X, y, subjects, periods, peers, min_group_size, n_bootstrap)
    if cohort.trained_share:
        warnings.warn(
            f"{cohort.trained_share:.0%} of the rows of X are among the model's training rows, so the "
            "report's scores are too good. Pass held-out rows.",
            stacklevel=2,
        )
    if outcome is None:
        outcome = (
            f"the outcome \N{LEFT DOUBLE QUOTATION MARK}{model.classes_[1]}\N{RIGHT DOUBLE QUOTATION MARK}"
        )
    replace_file(target, page(view, cohort, str(title), str(outcome), patient).encode(errors="replace"))
    return target
