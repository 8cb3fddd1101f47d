"""Where a `LaplaceGP` that release 0.1 pickled, as `torch.save(model)` does, looks for its likelihood."""

from ..likelihoods import LaplaceBernoulliLikelihood

__all__ = ["LaplaceBernoulliLikelihood"]
