"""Finished runs, one JSON file each, so that a benchmark resumes and several can run at once."""

import json
from pathlib import Path
from typing import Any

__all__ = ["has", "read_all", "write"]

FOLDER = Path(__file__).parent / ".cache"


def _file(case: str, method: str, seed: int) -> Path:
    return FOLDER / f"{case}_{method}_{seed}.json"


def has(case: str, method: str, seed: int) -> bool:
    return _file(case, method, seed).exists()


def write(record: dict[str, Any]) -> None:
    FOLDER.mkdir(exist_ok=True)
    file = _file(record["case"], record["method"], record["seed"])
    partial = file.with_suffix(".partial")
    partial.write_text(json.dumps(record, indent=1))
    partial.replace(file)


def read_all() -> list[dict[str, Any]]:
    return [json.loads(file.read_text()) for file in sorted(FOLDER.glob("*.json"))]
