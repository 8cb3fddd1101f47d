"""What the report calls things, for each kind of outcome."""

import math
from dataclasses import dataclass

from ..estimator.outcomes import Outcome
from ..plots.text import amount
from .html import listing

__all__ = ["Words", "words_for"]

_DOUBLING = "Zero changes nothing, +0.7 doubles {}, and \N{MINUS SIGN}0.7 halves {}."


@dataclass(frozen=True)
class Words:
    """Phrases that fit into the report's sentences.

    Attributes:
        purpose: A sentence on what the model estimates.
        subject: What an effect raises or lowers, such as "risk".
        scale: Sentences on how to read the size of an effect.
        prediction: What one row's prediction is called.
        multiplied: What effects multiply, such as "odds"; "" if they add to the outcome.
        unit: That of an outcome that effects add to.
    """

    purpose: str
    subject: str
    scale: str
    prediction: str
    multiplied: str = ""
    unit: str = ""

    def gap(self, size: float) -> str:
        """A difference between two effects, which is not negative."""
        if not self.multiplied:
            return f"{amount(size, sign='+')} {self.unit}".rstrip()
        ratio = math.exp(size)
        return f"{ratio:,.{2 if ratio < 1.1 else 1 if ratio < 10 else 0}f} times the {self.multiplied}"


def words_for(outcome: Outcome, name: str | None, unit: str) -> Words:
    """`name` is the user's own for the outcome, and `unit` that of an amount."""
    if outcome.kind == "binary":
        name = name or f"the outcome {listing([outcome.classes[1]])}"  # type: ignore[attr-defined]
        scale = f"Effects are in log odds. {_DOUBLING.format('the odds of the event', 'them')}"
        scale += " From a risk of 10%, those lead to 18% and 5%."
        purpose = f"This model estimates the risk of {name}, called the event below."
        return Words(purpose, "risk", scale, "predicted risk", "odds")
    if outcome.kind == "survival":
        purpose = "This model estimates, for any time ahead, the risk of "
        purpose += f"{name}, called the event below." if name else "an event."
        scale = "Effects are log hazard ratios. The hazard is the rate at which the event strikes those who "
        scale += f"have not had it yet. {_DOUBLING.format('that rate', 'it')}"
        return Words(purpose, "risk", scale, "hazard, relative to the baseline's,", "hazard")
    name = name or listing([outcome.name])  # type: ignore[attr-defined]
    if outcome.kind == "gaussian":
        scale = (
            f"Effects are in the outcome's own units{f' ({unit})' if unit else ''}, and zero changes nothing."
        )
        return Words(f"This model estimates {name}.", "outcome", scale, "prediction", unit=unit)
    subject = "rate" if outcome.exposed else "expected count"  # type: ignore[attr-defined]
    scale = f"Effects are on the {outcome.unit}. {_DOUBLING.format(f'the {subject}', 'it')}"
    prediction = "rate, for one unit of exposure," if subject == "rate" else subject
    return Words(f"This model estimates the {subject} of {name}.", subject, scale, prediction, subject)
