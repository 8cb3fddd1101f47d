"""Training by the evidence: a few fits on all rows, each followed by updates that need no rows."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..inference.iterative import LocalRows, TableSolver, white_noise
from ..inference.observations import Observations
from ..inference.sampling import as_subjects, shuffled
from ..operators import Terms
from ..operators.tree import TreeSolver
from .clustering import design_effect, weight_effect
from .knobs import C
from .model import HarnessGP
from .scales import Scales
from .screening import close_columns, open_pairs
from .surrogate import Surrogate
from .updates import Updater

MAX_ROUNDS = 20
_DESIGN_VALUES = 4e7  # a round uses as many rows as keep its design within this
_LEAST_ROWS = 20_000
_MOST_ROWS = 200_000
_SCREEN_ROWS = 30_000


def _round_rows(functions: int) -> int:
    return int(min(_MOST_ROWS, max(_LEAST_ROWS, _DESIGN_VALUES / (1 + functions))))


def round_bytes(n: int, functions: int, nodes: int) -> float:
    """About the peak memory of a round in float32: three copies of the design, and forty of a table."""
    return 4 * (3 * min(n, _round_rows(functions)) * functions + 40 * nodes * (functions + C["P"] ** 2 / 2))


class _Fit:
    """The fit at the kernel's current variances, with what carries over from one round to the next."""

    def __init__(self, model: HarnessGP, subjects: Tensor | None, seed: int) -> None:
        self.model, self.x, self.subjects, self.seed = model, model.data[0], as_subjects(subjects), seed
        self.order = shuffled(len(self.x), self.subjects, torch.Generator().manual_seed(seed))[0].to(
            self.x.device
        )
        self.everything = Observations.of(model.likelihood, model, model.forward(self.x), model.data[1])
        self.terms: Terms | None = None
        self.keys = self.order[:0]
        self.coefficients = self.overlap = self.x.new_zeros(len(model.covar_module._tree), 0)
        self.probes = self.x.new_zeros(0)
        self.design_effect = weight_effect(self.everything.weight)

    def _lay_out(self, terms: Terms) -> None:
        """Build the design for new terms, and keep what is known of those that stay."""
        self.rows = self.solver = None  # type: ignore[assignment]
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

    def solve(self) -> Terms:
        kernel = self.model.covar_module
        terms = kernel._terms()
        if self.terms is None or not terms.same_as(self.terms):
            self._lay_out(terms)
        operator = kernel._operator(self.x[:1], self.x[:1], terms)
        observations = self.everything[self.used].tempered(self.design_effect)
        self.rows = LocalRows(self.design, observations)
        self.solver = TableSolver(self.rows, operator.tree, operator.variances(), C["tol"])
        self.coefficients = self.solver.fit(self.model.max_newton_steps, self.coefficients)
        totals = self.solver.totals(self.solver.theta)
        self.loss = float(observations.loss(self.design.evaluate(totals)) / observations.weight.sum())
        self.curvature = self.rows.diagonal()
        self.gain = (self.curvature * totals**2).sum(0) / 2  # the nats that each term is worth
        return terms

    def surrogate(self, round_: int) -> Surrogate:
        """Estimate the degrees of freedom by random probes, with the orthogonal case as a control variate."""
        solver, rows = self.solver, self.rows
        orthogonal = solver.preconditioner = TreeSolver(solver.tree, solver.sd, self.curvature)
        freedom = orthogonal.freedom().clamp_min(1e-30)
        seed = 2 * (self.seed * MAX_ROUNDS + round_)
        prior = solver.totals(white_noise((C["k"], *freedom.shape), seed, freedom).sign())
        noise = rows.noise(C["k"], seed + 1)
        probe = sum(
            solver.solve(solver.pull_back(noise - rows.product(prior)), C["ptol"] * float(freedom.sum()))
        )
        control = orthogonal(solver.pull_back(noise - self.curvature * prior))
        sample = (probe**2).mean(0) / freedom
        excess = (control**2).mean(0) / freedom - 1
        slope = ((freedom * excess * sample).sum() / (freedom * excess**2).sum().clamp_min(1e-30)).clamp(
            0, 1
        ) * C["cv"]
        self.probes = C["mem"] * self.probes + 1
        self.overlap += ((sample - slope * excess).clamp(-50, 50) - self.overlap) / self.probes
        return Surrogate(
            (solver.theta + solver.correction) ** 2, freedom, self.overlap.clamp_min(C.get("omin", 0.02))
        )


def _column_gains(scales: Scales, terms: Terms, gain: Tensor) -> Tensor:
    is_pair = terms.order == 2
    pairs = sum(scales.by_column(gain[is_pair], end) for end in terms.columns[is_pair].T)
    return torch.stack([scales.by_column(gain[terms.order == 1], terms.column), pairs], dim=1)


@torch.no_grad()
def train_by_evidence(model: HarnessGP, subjects: Tensor | None, seed: int) -> Iterator[dict[str, float]]:
    """Train a model of order one or two, yielding a record after each round, until the variances settle."""
    kernel = model.covar_module
    scales = Scales(kernel)
    update, fit = Updater(scales), _Fit(model, subjects, seed)
    scales.write()
    calm = 0
    for round_ in range(C["its"]):
        terms = fit.solve()
        surrogate = fit.surrogate(round_)
        square, degrees = surrogate.square.sum(0), surrogate.degrees()
        before = surrogate.freedom.clone()
        update(surrogate, terms)
        # The expected loss in nats from using the old variances where the new ones are right.
        change = (
            float(
                (surrogate.overlap * (surrogate.freedom - before) ** 2 / (1 - before).clamp_min(0.05)).sum()
            )
            / 2
        )
        growth = (
            (surrogate.square * surrogate.freedom).sum(0) / (square * before.mean(0)).clamp_min(1e-30)
            if 0
            else (surrogate.freedom.sum(0) / before.sum(0)).square().clamp(0.1, 10)
        )
        gains = _column_gains(scales, terms, fit.gain * growth)
        total = float(fit.gain[1:].sum())
        added = torch.zeros_like(scales.pair, dtype=torch.bool)
        if round_ in C["screens"] and kernel.order > 1 and len(added) > 1:
            some = slice(_SCREEN_ROWS)
            residuals = (fit.node[some], fit.rows.alpha[some], fit.rows.curvature[some])
            added = open_pairs(
                scales, fit.x[fit.used[some]], *residuals, gains.sum(1), fill=round_ == C["screens"][0]
            )
        calm = calm + 1 if change < max(C.get("stopabs", 0.5), C["stop"] * total) and not added.any() else 0
        done = (calm >= 2 and round_ >= C["minits"]) or round_ == C["its"] - 1
        if done or round_ in C.get("prunes", (2, 5, 8)):
            close_columns(scales, gains, C["prune"] * total * (1 if done else C.get("early", 0.5)), added)
        if fit.subjects is not None:
            subject = fit.subjects.to(fit.used.device)[fit.used]
            fit.design_effect = design_effect(
                fit.design, fit.rows.alpha, fit.everything.weight[fit.used], subject, degrees.sum(0)
            )
        scales.write()
        if C["v"]:
            o = terms.order
            print(
                f"change {change:.1f} total {total:.0f} deff {fit.design_effect:.2f} F {len(terms.functions)} P {len(terms.paired)} rho",
                scales.by_order.numpy().round(3),
                "dof",
                [
                    round(float(degrees[i].sum()))
                    for i in ((0, o == 1), (0, o == 2), (slice(1, None), o == 1), (slice(1, None), o == 2))
                ],
                f"curved {scales.curved:.2f}",
            )
        yield {
            "loss": fit.loss,
            "degrees_of_freedom": float(degrees.sum()),
            "open_columns": len(terms.column.unique()),
        }
        if done:
            break
    model.set_train_data(sample_weight=fit.everything.weight / fit.design_effect)
