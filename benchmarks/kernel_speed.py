"""Time the kernel against its alternatives: `python -m benchmarks.kernel_speed [dense|exact|product ...]`.

Every measurement runs in a process of its own, on one thread and in float32, and counts CPU time.
"""

import argparse
import json
import os
import resource
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from torch import Tensor

from gp_harness import FunctionalAnovaKernel, HarnessKernel, HarnessOperator

WRAPPERS: dict[str, Callable[[Kernel], Kernel]] = {
    "alone": lambda kernel: kernel,
    "ScaleKernel": ScaleKernel,
    "+ RBF": lambda kernel: kernel + RBFKernel(active_dims=[0]),
    "* RBF": lambda kernel: kernel * RBFKernel(active_dims=[0]),
}


def _seconds(job: Callable[[], Any], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        job()
        times.append(time.process_time() - start)
    return statistics.median(times)


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def _table(n: int, p: int) -> Tensor:
    """Covariates, then the codes of 3 groups with 4 subgroups each."""
    return torch.cat([torch.randn(n, p), torch.randint(3, (n, 1)), torch.randint(4, (n, 1))], dim=1)


def dense(way: str, n: int = 1000, p: int = 100) -> dict[str, float]:
    """A forward and backward pass of the order-2 kernel matrix."""
    x = torch.randn(n, p)
    kernel = FunctionalAnovaKernel.from_data(x, order=2, order_specific=False)
    kernel.eta = 1.0

    def matrix(rows: Tensor) -> Tensor:
        if way == "ours":
            return kernel(rows).to_dense()
        variance, used = kernel.function_variances()[0]
        phi = (kernel.bases(rows, used.nonzero()[:, 0]) * variance.sqrt()).unflatten(1, (p, -1)).movedim(1, 0)
        return 1 + gpytorch.utils.sum_interaction_terms(phi @ phi.mT, max_degree=2)

    probe = matrix(x[:20])
    probe.sum().backward()
    torch.testing.assert_close(probe, kernel(x[:20]).to_dense(), rtol=1e-4, atol=1e-3)
    before = _peak_megabytes()
    seconds = _seconds(lambda: matrix(x).square().mean().backward(), 1)
    megabytes = _peak_megabytes() - before
    if way == "ours":
        seconds = _seconds(lambda: matrix(x).square().mean().backward(), 5)
    return {"seconds": seconds, "megabytes": megabytes}


class _DenseKernel(HarnessKernel):
    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor:
        return self.structure().entries(x1, x2, diag)


class _Regression(gpytorch.models.ExactGP):
    def __init__(self, x: Tensor, y: Tensor, kernel: Kernel) -> None:
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.covar_module = kernel

    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultivariateNormal(x.new_zeros(x.shape[:-1]), self.covar_module(x))


def exact(way: str, wrapper: str, n: int, p: int) -> dict[str, float]:
    """A stock `ExactGP`'s training step, and its first prediction of 100 means and variances."""
    x, test = _table(n + 100, p).split(n)
    y = x[:, 0].sin() + x[:, 1] * x[:, 2] + torch.randn(n) / 2
    kind = HarnessKernel if way == "operator" else _DenseKernel
    kernel = kind.from_data(x, [p, p + 1], interaction_functions=2)
    assert isinstance(kernel(x).evaluate_kernel(), HarnessOperator) == (way == "operator")
    model = _Regression(x, y, WRAPPERS[wrapper](kernel))
    objective = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    train = _seconds(lambda: objective(model(x), y).backward(), 3)
    with torch.no_grad():
        return {"train": train, "predict": _seconds(lambda: model.eval()(test).variance, 1)}


def product(n: int, p: int) -> dict[str, float]:
    """The FLOP rates of the iterative solver's product and of a square matrix product."""
    x = _table(n, p)
    with torch.no_grad():
        operator = HarnessKernel.from_data(x, [p, p + 1], interaction_functions=2).structure().operator(x)
        design, table, square = operator.design(), operator.variances(), torch.randn(1500, 1500)
        seconds = _seconds(lambda: design.moments(design.evaluate(table)), 15)
        gemm = 2 * len(square) ** 3 / _seconds(lambda: square @ square, 5)
    flops = 4 * n * (len(operator.terms.paired) ** 2 + len(operator.terms.functions))
    return {"seconds": seconds, "rate": flops / seconds / 1e9, "gemm": gemm / 1e9}


def _measure(job: Callable[..., dict[str, float]], *args: Any) -> dict[str, float]:
    command = [sys.executable, "-m", "benchmarks.kernel_speed", "--job", json.dumps([job.__name__, *args])]
    threads = {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output(command, env=os.environ | threads))


def _row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def _header(*cells: str) -> None:
    print()
    _row(*cells)
    _row(*["---"] * len(cells))


def report_dense() -> None:
    _header("Order 2, n=1000, p=100, forward and backward", "Time", "Peak memory added")
    stock, ours = _measure(dense, "stock"), _measure(dense, "ours")
    for name, result in (("`sum_interaction_terms`", stock), ("`FunctionalAnovaKernel`", ours)):
        _row(name, f"{result['seconds']:.2f} s", f"{result['megabytes']:,.0f} MB")
    _row("Ratio", *(f"{stock[key] / ours[key]:.0f}x" for key in ("seconds", "megabytes")))


def report_exact() -> None:
    _header("`ExactGP`", "n", "p", "Step, dense", "Step, operator", "Predict, dense", "Predict, operator")
    for wrapper, n, p in [(name, 4000, 10) for name in WRAPPERS] + [("alone", 8000, 10)]:
        results = [_measure(exact, way, wrapper, n, p) for way in ("dense", "operator")]
        _row(wrapper, f"{n:,}", p, *(f"{r[key]:.2f} s" for key in ("train", "predict") for r in results))


def report_product() -> None:
    _header("Iterative product, n", "p", "Time", "GFLOP/s", "GEMM, GFLOP/s", "Share")
    for n, p in ((25_000, 20), (25_000, 100), (250_000, 100)):
        result = _measure(product, n, p)
        rates = (f"{result['rate']:.0f}", f"{result['gemm']:.0f}", f"{result['rate'] / result['gemm']:.0%}")
        _row(f"{n:,}", p, f"{1000 * result['seconds']:.0f} ms", *rates)


def main() -> None:
    reports = {"dense": report_dense, "exact": report_exact, "product": report_product}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(reports)}; all by default")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if not set(options.tables) <= set(reports):
        parser.error(f"tables must be among {', '.join(reports)}, got {options.tables}.")
    if options.job:
        name, *args = json.loads(options.job)
        warnings.simplefilter("ignore")
        torch.set_num_threads(1)
        torch.manual_seed(0)
        jobs: dict[str, Callable[..., Any]] = {"dense": dense, "exact": exact, "product": product}
        print(json.dumps(jobs[name](*args)))
        return
    for name in options.tables or reports:
        reports[name]()


if __name__ == "__main__":
    main()
