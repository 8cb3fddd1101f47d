"""How much less the rows know when they are weighted, or come from the same subjects."""

from torch import Tensor

from ..operators import Design

_FUNCTIONS = 64


def weight_effect(weight: Tensor) -> float:
    """The design effect of weights alone: a weighted row is one subject's row, repeated."""
    return float((weight.double() ** 2).sum() / weight.double().sum())


def design_effect(design: Design, alpha: Tensor, weight: Tensor, subject: Tensor, degrees: Tensor) -> float:
    """The variance of the score summed within subjects, over what the likelihood takes it to be.

    Dividing the weights by it makes the likelihood as sure as the subjects warrant. It is averaged over
    the main-effect functions with the most degrees of freedom, and is never below that of the weights.

    Args:
        design: The rows.
        alpha: Their weighted residuals, `n`.
        weight: Their weights, `n`.
        subject: Their subjects' codes, `n`.
        degrees: Each term's degrees of freedom, `D`.
    """
    degrees = degrees[design.terms.order == 1]
    degrees, functions = degrees.topk(min(_FUNCTIONS, len(degrees)))
    score = design.main.flatten(0, 1)[:, functions][design.slot] * alpha[:, None]
    summed = score.new_zeros(int(subject.max()) + 1, len(functions)).index_add(0, subject, score)
    ratio = (summed**2).sum(0) / (score**2).sum(0).clamp_min(1e-30)
    return weight_effect(weight) * max(1.0, float(ratio @ degrees / degrees.sum().clamp_min(1e-30)))
