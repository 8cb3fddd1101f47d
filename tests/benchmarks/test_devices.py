import numpy as np
import pytest
import torch

from benchmarks import gpu
from benchmarks.operations import counting


def test_reads_and_waits_are_counted_apart():
    x, index = torch.arange(4.0), torch.tensor([0, 2])
    with counting() as quiet:
        (x + x)[index]
    assert (quiet.operations, quiet.reads.total(), quiet.waits.total()) == (2, 0, 0)
    with counting() as reads:
        x[0].item(), bool(x[0]), float(x[0]), int(x[0]), x.tolist()
    assert (reads.reads.total(), reads.waits.total()) == (5, 0)
    with counting() as waits:
        x.nonzero(), x.unique(), x[x > 1]
    assert (waits.reads.total(), waits.waits.total()) == (0, 3)


def test_without_the_device_the_gpu_benchmark_says_so_and_fails(capsys):
    assert gpu.main(["--device", "cuda:99"]) == 2
    assert "No GPU was measured" in capsys.readouterr().err


@pytest.mark.parametrize("gap", [0.003, np.nan])
def test_a_disagreement_fails(gap, monkeypatch, capsys):
    gaps = dict.fromkeys(gpu.LIMITS, 0.0) | {"Score differs by": gap}
    monkeypatch.setattr(gpu, "_compare", lambda *args: ({}, gaps))
    assert gpu.main(["--device", "cpu", "--tasks", "count"]) == 1
    assert "FAILED, count: Score differs by more than 0.002" in capsys.readouterr().out


@pytest.mark.slow
def test_the_cpu_agrees_with_itself(capsys):
    assert gpu.main(["--device", "cpu", "--rows", "400"]) == 0
    assert capsys.readouterr().out.count("x | ") == 8
