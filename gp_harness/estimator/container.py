"""A model file's wrapping: safetensors with one JSON entry, a version and a checksum, written atomically.

This part is the same in every version of the format, so that any release can tell what a file is.
"""

import hashlib
import json
import os
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

ENTRY = "gp-harness"
_CHECKSUM = "sha256"
_LENGTH_BYTES = 8  # safetensors starts with the length of its JSON header


def _checksum(text: str, arrays: Mapping[str, np.ndarray]) -> np.ndarray:
    digest = hashlib.sha256(text.encode())
    for name, array in sorted(arrays.items()):
        dtype = array.dtype.newbyteorder("<")
        digest.update(f"{name} {dtype.str} {list(array.shape)}".encode())
        digest.update(array.astype(dtype, copy=False).tobytes())
    return np.frombuffer(digest.digest(), dtype=np.uint8)


def destination(path: str | os.PathLike[str]) -> Path:
    """The file that `path` names, if one can be put there."""
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise IsADirectoryError(f"path must name a file, but {str(path)!r} is a folder.")
    if target.exists() and not target.is_file():
        raise ValueError(f"path must name an ordinary file, but {str(path)!r} is a device or a pipe.")
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save to {str(path)!r}: create the folder {str(target.parent)!r} first."
        )
    return target


def replace_file(target: Path, data: bytes) -> None:
    """Write `data` beside `target`, and move it into place once it is whole."""
    scratch = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with scratch.open("xb") as file:
            if target.exists():
                scratch.chmod(target.stat().st_mode)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(target)) from error
    finally:
        scratch.unlink(missing_ok=True)


def pack(target: Path, description: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    """Write a description, which must be strict JSON data, and arrays."""
    text = json.dumps(description, allow_nan=False)
    replace_file(
        target, safetensors.numpy.save({**arrays, _CHECKSUM: _checksum(text, arrays)}, {ENTRY: text})
    )


def unpack(path: str | os.PathLike[str], newest: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The description and arrays of a whole file whose version is at most `newest`."""
    name = repr(str(path))
    damaged = f"{name} is truncated or damaged. Copy it again, or save the model anew."
    with Path(path).expanduser().open("rb") as file:
        start = file.read(2**20)
        if not start:
            raise ValueError(f"{name} is empty: it was truncated, or is not a gp-harness model file.")
        if start[_LENGTH_BYTES : _LENGTH_BYTES + 1] != b"{" or f'"{ENTRY}"'.encode() not in start:
            raise ValueError(
                f"{name} is not a gp-harness model file, or its start is truncated or damaged. load reads "
                "only what an estimator's save wrote; open a pickle with pickle.load or joblib.load."
            )
        data = start + file.read()
    try:
        end = _LENGTH_BYTES + int.from_bytes(data[:_LENGTH_BYTES], "little")
        text = json.loads(data[_LENGTH_BYTES:end])["__metadata__"][ENTRY]
        description = json.loads(text)
        version = int(description["version"])
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(damaged) from error
    if version > newest:
        raise ValueError(
            f"{name} has format version {version}, which is newer than the {newest} that this release reads. "
            f"Upgrade gp-harness to {description.get('written_by') or 'the latest release'}."
        )
    try:
        arrays = safetensors.numpy.load(data)
        stated = arrays.pop(_CHECKSUM)
    except (KeyError, safetensors.SafetensorError) as error:
        raise ValueError(damaged) from error
    if not np.array_equal(stated, _checksum(text, arrays)):
        raise ValueError(damaged)
    return description, arrays
