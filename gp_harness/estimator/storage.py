"""The model file: safetensors, with a JSON description in its metadata."""

import hashlib
import json
import os
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import safetensors
import safetensors.torch
import torch
from torch import Tensor

from ..frames import Schema
from ..inference import CoefficientTables, DivideAndRecombineStrategy
from ..operators import Terms
from ..training import HarnessGP
from ..training.model import build_kernel
from .fitted import Fitted

FORMAT = "gp-harness"
FORMAT_VERSION = 1


def _plain(value: Any) -> Any:
    """A parameter as JSON data. Tuples and mappings are tagged, since column labels may be any of these."""
    if isinstance(value, Mapping):
        return {"mapping": [[_plain(k), _plain(v)] for k, v in value.items()]}
    if isinstance(value, tuple):
        return {"tuple": [_plain(item) for item in value]}
    if isinstance(value, list | range | np.ndarray | pd.Index | pd.Series):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, str | int | float | None) else str(value)


def _restored(value: Any) -> Any:
    if isinstance(value, dict):
        if "tuple" in value:
            return tuple(map(_restored, value["tuple"]))
        return {_restored(k): _restored(v) for k, v in value["mapping"]}
    return [_restored(item) for item in value] if isinstance(value, list) else value


def _digest(description: str, tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256(description.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name}{tensor.dtype}{list(tensor.shape)}".encode())
        digest.update(tensor.numpy().tobytes())
    return digest.hexdigest()


def _contents(fitted: Fitted, parameters: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Tensor]]:
    tables = fitted.tables_with_draws() if fitted.num_draws else fitted.tables
    # Training's priors play no part in prediction.
    tensors = {
        f"kernel.{name}": value for name, value in tables.kernel.state_dict().items() if "_prior." not in name
    }
    tensors |= {
        "functions": tables.terms.functions,
        "paired": tables.terms.paired,
        "coefficients": tables.coefficients,
    }
    if tables.draws is not None:
        tensors["draws"] = tables.draws
    seed = parameters["random_state"]
    parameters = {
        **parameters,
        "device": None,
        "random_state": seed if isinstance(seed, int | np.integer) else None,
    }
    description = {
        "parameters": {name: _plain(value) for name, value in parameters.items()},
        "schema": fitted.schema.to_dict(),
        "classes": {"values": _plain(fitted.classes), "dtype": fitted.classes.dtype.str},
        "order": fitted.order,
        "order_specific": tables.kernel.anova_kernel.order_specific,
        "offset": tables.offset,
        **{name: getattr(fitted, name) for name in ("history", "prediction", "seed", "num_draws")},
    }
    if fitted.order > 2:
        assert fitted.model is not None
        tensors |= dict(zip(("rows.x", "rows.y", "rows.weight"), fitted.model.data, strict=True))
        if (
            division := fitted.model.division
        ) is not None:  # kept whole: a seed's blocks may change with torch
            tensors["rows.block"] = block = torch.zeros(
                len(tensors["rows.y"]), dtype=torch.long, device="cpu"
            )
            for d, rows in enumerate(division.blocks(len(block))):
                block[rows] = d
    return description, {name: value.detach().cpu().contiguous().clone() for name, value in tensors.items()}


def write(path: str | os.PathLike[str], fitted: Fitted, parameters: Mapping[str, Any]) -> None:
    """Write the file beside its destination, and move it into place once it is whole."""
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise IsADirectoryError(f"path must name a file, but {str(path)!r} is a folder.")
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save to {str(path)!r}: create the folder {str(target.parent)!r} first."
        )
    description, tensors = _contents(fitted, parameters)
    text = json.dumps(description, allow_nan=False)
    metadata = {
        "format": FORMAT,
        "version": str(FORMAT_VERSION),
        "model": text,
        "sha256": _digest(text, tensors),
    }
    scratch = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with scratch.open("xb") as file:
            if target.exists():
                scratch.chmod(target.stat().st_mode)
            file.write(safetensors.torch.save(tensors, metadata))
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def _checked_contents(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    name = repr(str(path))
    with path.open("rb") as start:  # raises the usual errors for a missing file or a folder
        ours = FORMAT.encode() in start.read(2**22)
    foreign = f"{name} is not a gp-harness model file. load reads only what HarnessClassifier.save wrote."
    damaged = f"{name} is truncated or damaged. Copy it again, or save the model anew."
    try:
        with safetensors.safe_open(path, "pt", device="cpu") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != FORMAT:
                raise ValueError(foreign)
            version = metadata.get("version", "")
            if version.isdigit() and int(version) > FORMAT_VERSION:
                raise ValueError(
                    f"{name} has format version {version}, which is newer than the {FORMAT_VERSION} that this "
                    "release reads. Upgrade gp-harness."
                )
            tensors = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise ValueError(
            damaged if ours else f"{foreign} If it was one, it is truncated or damaged."
        ) from error
    if not version.isdigit() or metadata.get("sha256") != _digest(metadata.get("model", ""), tensors):
        raise ValueError(damaged)
    return json.loads(metadata["model"]), tensors


class _StoredBlocks(DivideAndRecombineStrategy):
    """The division that a saved model was fitted with."""

    def __init__(self, block: Tensor) -> None:
        super().__init__(int(block.max()) + 1)
        self.block = block

    def blocks(self, n: int) -> list[Tensor]:
        return list(self.block.argsort(stable=True).split(torch.bincount(self.block).tolist()))


def read(path: str | os.PathLike[str]) -> tuple[Fitted, dict[str, Any]]:
    """The fitted model in a file, and its estimator's parameters."""
    description, tensors = _checked_contents(Path(path).expanduser())
    schema = Schema.from_dict(description["schema"])
    p, levels = len(schema.features), len(schema.groups)
    blank = torch.zeros(1, p + levels, dtype=torch.float64, device="cpu")
    kernel = build_kernel(
        blank, list(range(p, p + levels)), (), description["order"], description["order_specific"]
    )
    saved = {
        name.removeprefix("kernel."): value for name, value in tensors.items() if name.startswith("kernel.")
    }
    kernel.load_state_dict({k: v for k, v in kernel.state_dict().items() if "_prior." in k} | saved)
    kernel.requires_grad_(False)
    terms = Terms(
        tensors["functions"], kernel.anova_kernel.bases.column[tensors["functions"]], tensors["paired"]
    )
    tables = CoefficientTables(
        kernel, description["offset"], terms, tensors["coefficients"], tensors.get("draws")
    )
    model = None
    if "rows.x" in tensors:
        model = HarnessGP(tensors["rows.x"], tensors["rows.y"], kernel, tensors["rows.weight"]).eval()
        model.mean_module.constant = blank.new_tensor(tables.offset)
        if "rows.block" in tensors:
            _StoredBlocks(tensors["rows.block"]).attach(model)
    classes = np.array(description["classes"]["values"], dtype=description["classes"]["dtype"])
    facts = {name: description[name] for name in ("history", "prediction", "seed", "num_draws")}
    parameters = {name: _restored(value) for name, value in description["parameters"].items()}
    return Fitted(schema, classes, tables, **facts, model=model), parameters
