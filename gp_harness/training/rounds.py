"""The part of a training round that touches the rows: the mode, and the degrees of freedom there."""

import torch
from torch import Tensor

from ..inference.iterative import LocalRows, TableSolver, white_noise
from ..inference.observations import Observations
from ..inference.sampling import as_subjects, shuffled
from ..operators import Terms
from ..operators.tree import TreeSolver
from .clustering import design_effect, weight_effect
from .model import HarnessGP
from .screening import USUAL_PAIRED
from .surrogate import Surrogate

_DESIGN_VALUES = 4e7  # a round uses as many rows as keep its design within this
_LEAST_ROWS = 20_000
_MOST_ROWS = 200_000
_MODE_TOLERANCE = 0.1  # nats
_PROBES = 2
_PROBE_TOLERANCE = 0.02  # a probe's square residual, for each degree of freedom
_PROBE_MEMORY = 0.75  # the weight of earlier rounds' probes falls by this factor a round
_LEAST_INFORMATION = 0.1  # the share of a term's information that its correlates are taken to leave it
_LEAST_OVERLAP = 0.02


def _round_rows(functions: int) -> int:
    return int(min(_MOST_ROWS, max(_LEAST_ROWS, _DESIGN_VALUES / (1 + functions))))


def round_bytes(n: int, functions: int, nodes: int) -> float:
    """About the peak memory of a round in float32: three copies of the design, and forty of a table."""
    table = nodes * (functions + USUAL_PAIRED**2 / 2)
    return 4 * (3 * min(n, _round_rows(functions)) * functions + 40 * table)


class RoundFit:
    """The fit at the kernel's current variances, with what carries over from one round to the next.

    Attributes:
        used: The rows of the last fit, in a seeded order that keeps each subject's rows together.
        loss: Its mean negative log likelihood.
        gain: The nats that each of its terms is worth, `D`.
        design_effect: What the weights are divided by.
    """

    rows: LocalRows
    solver: TableSolver

    def __init__(self, model: HarnessGP, subjects: Tensor | None, seed: int) -> None:
        self.model, self.x, self.subjects = model, model.data[0], as_subjects(subjects)
        self.generator = torch.Generator().manual_seed(seed)
        self.order = shuffled(len(self.x), self.subjects, self.generator)[0].to(self.x.device)
        self.everything = Observations.of(model.likelihood, model, model.forward(self.x), model.data[1])
        self.terms: Terms | None = None
        self.keys = self.order[:0]
        self.coefficients = self.overlap = self.x.new_zeros(len(model.covar_module._tree), 0)
        self.probes = self.x.new_zeros(0)
        self.design_effect = weight_effect(self.everything.weight)

    def _lay_out(self, terms: Terms) -> None:
        """Build the design for new terms, and keep what is known of those that stay."""
        for name in ("rows", "solver", "design"):  # free the old design first
            vars(self).pop(name, None)
        self.used = self.order[: _round_rows(len(terms.functions))]
        x = self.x[self.used]
        operator = self.model.covar_module._operator(x, x, terms)
        self.design, self.node = operator.design(), operator.left_node[:, 0]
        factors = terms.functions[terms.paired][terms.pairs]
        keys = torch.cat([factors.new_full((1,), -1), terms.functions, (factors[0] + 1) * 2**31 + factors[1]])
        stays, stayed = torch.isin(keys, self.keys), torch.isin(self.keys, keys)
        for name, fresh in (("coefficients", 0), ("overlap", 1), ("probes", 0)):
            old = getattr(self, name)
            new = old.new_full((*old.shape[:-1], len(keys)), fresh)
            new[..., stays] = old[..., stayed]
            setattr(self, name, new)
        self.terms, self.keys = terms, keys

    def solve(self, terms: Terms) -> None:
        """Find the mode over these terms, from the last one."""
        kernel = self.model.covar_module
        if self.terms is None or not terms.same_as(self.terms):
            self._lay_out(terms)
        operator = kernel._operator(self.x[:1], self.x[:1], terms)
        observations = self.everything[self.used].tempered(self.design_effect)
        self.rows = LocalRows(self.design, observations)
        self.solver = TableSolver(self.rows, operator.tree, operator.variances(), _MODE_TOLERANCE)
        self.coefficients = self.solver.fit(self.model.max_newton_steps, self.coefficients)
        totals = self.solver.totals(self.solver.theta)
        self.loss = float(observations.loss(self.design.evaluate(totals)) / observations.weight.sum())
        self.curvature = self.rows.diagonal()
        self.gain = (self.curvature * totals**2).sum(0) / 2

    def surrogate(self) -> Surrogate:
        """The evidence about this mode. Random probes give the degrees of freedom.

        A probe's mean square is a coefficient's degrees of freedom. The same probe under orthogonal terms,
        where the answer is known, is a control variate.
        """
        solver, rows = self.solver, self.rows
        orthogonal = solver.preconditioner = TreeSolver(solver.tree, solver.sd, self.curvature)
        freedom = orthogonal.freedom().clamp_min(1e-30)
        seeds = torch.randint(2**31, (2,), generator=self.generator, device="cpu").tolist()
        prior = solver.totals(white_noise((_PROBES, *freedom.shape), seeds[0], freedom).sign())
        noise = rows.noise(_PROBES, seeds[1])
        tolerance = _PROBE_TOLERANCE * float(freedom.sum())
        probe, rest = solver.solve(solver.pull_back(noise - rows.product(prior)), tolerance)
        control = orthogonal(solver.pull_back(noise - self.curvature * prior))
        sample, excess = ((probe + rest) ** 2).mean(0) / freedom, (control**2).mean(0) / freedom - 1
        slope = (freedom * excess * sample).sum() / (freedom * excess**2).sum().clamp_min(1e-30)
        self.probes = _PROBE_MEMORY * self.probes + 1
        self.overlap += ((sample - slope.clamp(0, 1) * excess).clamp(-50, 50) - self.overlap) / self.probes
        least = (_LEAST_INFORMATION / (1 - (1 - _LEAST_INFORMATION) * freedom)).clamp_min(_LEAST_OVERLAP)
        return Surrogate((solver.theta + solver.correction) ** 2, freedom, self.overlap.maximum(least))

    def temper(self, degrees: Tensor) -> None:
        """Estimate the design effect of the subjects anew, given each term's degrees of freedom (`D`)."""
        if self.subjects is not None:
            subject, weight = self.subjects.to(self.used.device)[self.used], self.everything.weight[self.used]
            self.design_effect = design_effect(self.design, self.rows.alpha, weight, subject, degrees)


@torch.no_grad()
def first_design_effect(model: HarnessGP, subjects: Tensor | None, seed: int) -> float:
    """The design effect of the weights and subjects, from a fit of the untrained kernel's main effects."""
    fit = RoundFit(model, subjects, seed)
    if subjects is not None:
        terms = model.covar_module._terms()
        fit.solve(Terms(terms.functions, terms.column, terms.paired[:0]))
        fit.temper(fit.surrogate().degrees().sum(0))
    return fit.design_effect
