"""The stored file: an uncompressed zip archive of one JSON document and one run of numbers."""

from __future__ import annotations

import json
import math
import os
import uuid
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._prediction.fitted import Fitted
from .._version import __version__
from . import state
from .parameters import from_json, to_json

_FORMAT, _DOCUMENT, _NUMBERS = "skhmogp", "model.json", "arrays.bin"
_DTYPES = {"f": "<f8", "i": "<i8"}
_DAMAGE = (zipfile.BadZipFile, EOFError, ValueError, LookupError, TypeError, AttributeError)
Built = TypeVar("Built")


class Contents(NamedTuple):
    parameters: dict[str, Any]
    feature_names: list[str] | None
    fitted: Fitted


def write(contents: Contents, path: str | os.PathLike[str]) -> None:
    numbers = bytearray()
    document = {
        "format": _FORMAT,
        "format_version": state.FORMAT_VERSION,
        "written_by": __version__,
        "parameters": {name: to_json(each) for name, each in contents.parameters.items()},
        "feature_names_in": contents.feature_names,
        "state": state.pack(contents.fitted),
    }
    text = json.dumps(document, allow_nan=False, default=lambda array: _append(array, numbers))
    _write_atomically(Path(path), {_DOCUMENT: text.encode(), _NUMBERS: bytes(numbers)})


def read(path: str | os.PathLike[str], build: Callable[[Contents], Built]) -> Built:
    """What `build` makes of the file. Its failure, too, means that the file is damaged."""
    with open(path, "rb") as file:
        try:
            return build(_read(zipfile.ZipFile(file), os.fstat(file.fileno()).st_size))
        except state.NewerFormatError as error:
            raise ValueError(f"Cannot open {os.fspath(path)!r}. {error}") from None
        except (*_DAMAGE, OSError, OverflowError, RuntimeError) as error:
            raise ValueError(
                f"{os.fspath(path)!r} is not a whole model from skhmogp.save ({error}). It may be "
                "truncated or damaged: copy or save it again. Open a pickle with joblib.load."
            ) from error


def _append(array: np.ndarray, numbers: bytearray) -> dict[str, Any]:
    dtype = _DTYPES[array.dtype.kind]
    reference = {"dtype": dtype, "shape": list(array.shape), "offset": len(numbers)}
    numbers += array.astype(dtype, copy=False).tobytes()
    return {"$array": reference}


def _write_atomically(path: Path, members: dict[str, bytes]) -> None:
    path = Path(os.path.realpath(path))
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {str(path)!r}: create its folder first.")
    if path.exists() and not path.is_file():
        raise FileExistsError(
            f"Cannot save to {str(path)!r}, which is a folder or a device. Give a file's name."
        )
    draft = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(draft, "xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                for name, content in members.items():
                    archive.writestr(zipfile.ZipInfo(name), content)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            draft.chmod(path.stat().st_mode)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _read(archive: zipfile.ZipFile, file_size: int) -> Contents:
    def member(name: str) -> bytes:
        entry = archive.getinfo(name)
        # Compression would let a small file claim any amount of memory.
        if (
            entry.compress_type != zipfile.ZIP_STORED
            or max(entry.file_size, entry.compress_size) > file_size
        ):
            raise ValueError(f"{name} is compressed, or larger than the file")
        return archive.read(entry)

    text = member(_DOCUMENT)
    header = json.loads(text)
    if header["format"] != _FORMAT:
        raise ValueError(f"its format is {header['format']!r}")
    state.check_version(header["format_version"])
    document = json.loads(text, object_hook=_ArrayReader(member(_NUMBERS)))
    parameters = {name: from_json(each) for name, each in document["parameters"].items()}
    fitted, names = state.unpack(document["state"]), document["feature_names_in"]
    texts = [str] * fitted.codebook.roles.n_columns
    if names is not None and (not isinstance(names, list) or list(map(type, names)) != texts):
        raise ValueError("the column names do not fit the columns")
    return Contents(parameters, names, fitted)


class _ArrayReader:
    """Reads each array where the last one ended, so together they cannot outgrow the file."""

    def __init__(self, numbers: bytes) -> None:
        self._numbers, self._position = numbers, 0

    def __call__(self, node: dict[str, Any]) -> Any:
        if "$array" not in node:
            return node
        dtype, shape, offset = (node["$array"][key] for key in ("dtype", "shape", "offset"))
        sized = all(isinstance(side, int) and 0 <= side <= len(self._numbers) for side in shape)
        if not sized or dtype not in _DTYPES.values() or offset != self._position:
            raise ValueError("an array's description is wrong")
        array = np.frombuffer(self._numbers, dtype, math.prod(shape), offset)
        self._position += array.nbytes
        return array.reshape(shape).astype(dtype[1:])
