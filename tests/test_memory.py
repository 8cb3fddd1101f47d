"""The limits that the memory budget honours."""

import pytest
import torch

from gp_harness import memory


@pytest.mark.parametrize(("limit", "pages_used"), [("RLIMIT_AS", 3000), ("RLIMIT_DATA", 1000)])
def test_a_process_limit_less_what_is_in_use(limit, pages_used, monkeypatch, tmp_path):
    resource = pytest.importorskip("resource")
    (tmp_path / "usage").write_text("3000 500 100 10 0 1000 0")
    monkeypatch.setattr(memory, "_USAGE", tmp_path / "usage")
    page, none = resource.getpagesize(), resource.RLIM_INFINITY
    limits = {getattr(resource, limit): 5000 * page}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (limits.get(kind, none), none))
    assert memory.memory_budget(torch.device("cpu")) == pytest.approx(0.7 * (5000 - pages_used) * page)


def test_a_gpu_offers_its_free_memory_and_torchs_idle_cache(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (100, 10_000))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 50)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 30)
    assert memory.memory_budget(torch.device("cuda")) == pytest.approx(0.7 * 120)
