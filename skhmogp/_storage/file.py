"""`save` and `load`: an uncompressed zip archive of one JSON document and one run of numbers."""

from __future__ import annotations

import json
import math
import os
import uuid
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._regressor import HMOGPLVRegressor
from .._version import __version__
from . import state
from .parameters import from_json, to_json

_FORMAT, _DOCUMENT, _NUMBERS = "skhmogp", "model.json", "arrays.bin"
_DTYPES = {"f": "<f8", "i": "<i8"}
_DAMAGE = (zipfile.BadZipFile, EOFError, ValueError, LookupError, TypeError, AttributeError)


def save(model: HMOGPLVRegressor, path: str | os.PathLike[str]) -> None:
    """Store a fitted model in one file, which every later release can open.

    The file holds the training rows too, since predictions depend on them. The write is
    atomic: if it fails, an earlier file at `path` stays whole.

    Parameters
    ----------
    model : HMOGPLVRegressor
        A fitted model. For a pipeline or a search, store its regressor, or use pickle.
    path : str or path

    Examples
    --------
    >>> import tempfile, skhmogp
    >>> X, y = skhmogp.datasets.make_hierarchical(n_outputs=3, random_state=0)
    >>> model = skhmogp.HMOGPLVRegressor().fit(X, y)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     skhmogp.save(model, f"{folder}/model.skhmogp")
    ...     restored = skhmogp.load(f"{folder}/model.skhmogp")
    >>> bool((restored.predict(X) == model.predict(X)).all())
    True
    """
    if not isinstance(model, HMOGPLVRegressor):
        raise TypeError(
            f"save stores an HMOGPLVRegressor, but model is a {type(model).__name__}. Pass a "
            "pipeline's last step or a search's best_estimator_, or use joblib.dump."
        )
    check_is_fitted(model)
    names = getattr(model, "feature_names_in_", None)
    numbers = bytearray()
    document = {
        "format": _FORMAT,
        "format_version": state.FORMAT_VERSION,
        "written_by": __version__,
        "parameters": {name: to_json(each) for name, each in model._own_parameters().items()},
        "feature_names_in": None if names is None else names.tolist(),
        "state": state.pack(model._fitted),
    }
    text = json.dumps(document, allow_nan=False, default=lambda array: _append(array, numbers))
    _write_atomically(Path(path), {_DOCUMENT: text.encode(), _NUMBERS: bytes(numbers)})


def load(path: str | os.PathLike[str]) -> HMOGPLVRegressor:
    """Open a model that `save` stored. No code in the file is run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    HMOGPLVRegressor
        Fitted, and predicting exactly as the stored model did.

    Raises
    ------
    ValueError
        If the file is damaged, is no stored model, or comes from a later format version.
    """
    with open(path, "rb") as file:
        try:
            return _read(zipfile.ZipFile(file), os.fstat(file.fileno()).st_size)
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


def _read(archive: zipfile.ZipFile, file_size: int) -> HMOGPLVRegressor:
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
    model = HMOGPLVRegressor(**{k: from_json(v) for k, v in document["parameters"].items()})
    model._publish(state.unpack(document["state"]))
    roles, names = model._fitted.codebook.roles, document["feature_names_in"]
    model.n_features_in_ = (roles.output is not None) + len(roles.replicas) + len(roles.inputs)
    if names is not None:
        if not isinstance(names, list) or list(map(type, names)) != [str] * model.n_features_in_:
            raise ValueError("the column names do not fit the columns")
        model.feature_names_in_ = np.array(names, dtype=object)
    return model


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
