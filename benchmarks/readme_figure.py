"""Draw the README's figure from the diabetes130 cohort: `python -m benchmarks.readme_figure`."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from gp_harness import HarnessClassifier, explain, plots
from gp_harness.datasets import load_diabetes130

TARGET = Path(__file__).parent.parent / "docs" / "figures" / "explanations.png"
EARLIER_STAYS = 3


def draw(model: HarnessClassifier, X: pd.DataFrame) -> Figure:
    """One variable's effect in each chapter of diagnoses, beside a made-up stay's waterfall."""
    figure = Figure(figsize=(11.5, 4.4), dpi=130, layout="constrained")
    left, right = np.ravel(figure.subfigures(1, 2, width_ratios=[1, 1.15], wspace=0.04, squeeze=False))

    effect = explain.main_effect(model, X, "time_in_hospital", by_group=True, bands=False)
    ax = plots.main_effect(effect[effect["level"] != "dx_group"], ax=left.subplots())
    ax.set_xlabel("Days in hospital")
    left.suptitle("Fitted effect of the length of stay, by diagnosis", weight="bold")

    stay = (
        X.mode().iloc[[0]].assign(number_inpatient=EARLIER_STAYS, dx_chapter="circulatory", dx_group="other")
    )
    plots.waterfall(explain.breakdown(model, stay, shapley=True), top=9, ax=right.subplots())
    right.suptitle("A made-up patient's risk, split exactly by variable", weight="bold")
    return figure


def main() -> None:
    cohort = load_diabetes130()
    train = cohort.part("train")
    model = HarnessClassifier(cohort.group_columns, random_state=0)
    model.fit(train.X, train.y, subjects=train.subjects)
    TARGET.parent.mkdir(exist_ok=True)
    draw(model, cohort.part("test").X).savefig(TARGET)


if __name__ == "__main__":
    main()
