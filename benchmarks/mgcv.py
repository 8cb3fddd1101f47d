"""mgcv's `bam(select = TRUE)`, with a smooth of every column, through Rscript."""

import io
import shutil
import subprocess

import numpy as np
import pandas as pd

__all__ = ["fit_mgcv", "is_installed"]

_SCRIPT = """
rows <- read.csv(file("stdin"))
train <- !is.na(rows$y)
smooths <- sprintf("s(%s, bs = 'cr')", setdiff(names(rows), "y"))
fit <- mgcv::bam(reformulate(smooths, "y"), binomial, rows[train, ], select = TRUE, discrete = TRUE)
test <- predict(fit, rows[!train, ], se.fit = TRUE, discrete = FALSE)
cat(summary(fit)$s.pv, "\\n", test$fit, "\\n", test$se.fit, "\\n")
"""


def is_installed() -> bool:
    if shutil.which("Rscript") is None:
        return False
    return subprocess.run(["Rscript", "-e", "library(mgcv)"], capture_output=True).returncode == 0


def fit_mgcv(X: pd.DataFrame, y: pd.Series) -> list[np.ndarray]:
    """Each column's p-value, and the logit and its standard error at the rows of ``X`` that ``y`` lacks."""
    text = X.assign(y=y).to_csv(index=False)
    run = subprocess.run(["Rscript", "-e", _SCRIPT], input=text, capture_output=True, text=True, check=True)
    return [np.array(line.split(), dtype=float) for line in io.StringIO(run.stdout)]
