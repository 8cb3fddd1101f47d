"""Finished runs, one JSON file each, so that a benchmark resumes and several can run at once.

A run of gp-harness records a digest of the package's source, and is stale once that has changed.
"""

import hashlib
import json
import os
from functools import cache
from pathlib import Path
from typing import Any

__all__ = ["FOLDER", "has", "is_stale", "read", "read_all", "source_digest", "write"]

FOLDER = Path(os.environ.get("GP_HARNESS_BENCHMARK_CACHE") or Path(__file__).parent / ".cache")
PACKAGE = Path(__file__).parents[1] / "gp_harness"


@cache
def source_digest(package: Path = PACKAGE) -> str:
    digest = hashlib.sha256()
    for file in sorted(package.rglob("*.py")):
        digest.update(file.relative_to(package).as_posix().encode() + file.read_bytes())
    return digest.hexdigest()[:12]


def is_stale(record: dict[str, Any]) -> bool:
    return record["method"].startswith("harness") and record.get("source") != source_digest()


def _file(case: str, method: str, seed: int) -> Path:
    return FOLDER / f"{case}_{method}_{seed}.json"


def has(case: str, method: str, seed: int, stale: bool = False) -> bool:
    """Whether the run is finished. With ``stale``, a run of other source counts too."""
    return _file(case, method, seed).exists() and (stale or not is_stale(read(case, method, seed)))


def read(case: str, method: str, seed: int) -> dict[str, Any]:
    return json.loads(_file(case, method, seed).read_text())


def write(record: dict[str, Any]) -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    file = _file(record["case"], record["method"], record["seed"])
    partial = file.with_suffix(".partial")
    partial.write_text(json.dumps(record | {"source": source_digest()}))
    partial.replace(file)


def read_all() -> list[dict[str, Any]]:
    return [json.loads(file.read_text()) for file in sorted(FOLDER.glob("*.json"))]
