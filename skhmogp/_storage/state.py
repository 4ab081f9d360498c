"""A fitted model as a versioned tree of plain values and arrays.

The names here are the stored format, which `docs/format.rst` describes. They do not follow
a renaming of the classes; a change of meaning needs a new version and a migration.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._fitted import Fitted
from .._inference.model import Basis, Layout, Model
from .._inference.posterior import (
    ArrowCovariance,
    Detail,
    KroneckerCovariance,
    OwnHeads,
    Posterior,
    Weights,
)
from .._kernels.inputs import Kernel
from .._kernels.latent import LatentKernel
from .._rows import Data, Rows
from .._table import Codebook
from .._table.scaling import Scaling
from .consistency import check_consistent
from .parameters import from_json, to_json

FORMAT_VERSION = 1
Tree = dict[str, Any]

# The stored fields of each flat record, in the order of its constructor's arguments.
_FIELDS: dict[type, tuple[str, ...]] = {
    Scaling: ("centre", "scale"),
    Rows: ("output", "replica", "x"),
    LatentKernel: ("kind", "dimension", "n_inducing", "has_gain"),
    ArrowCovariance: ("head_root", "block_root", "coupling"),
    KroneckerCovariance: ("latent_root", "head_root", "block_root", "coupling", "variances"),
    OwnHeads: ("mean", "covariance", "transfer"),
    Detail: ("variance", "lengthscale", "noise"),
}
_KERNEL_FIELDS = ("kind", "start", "lower", "upper", "scale", "centre")
_BASIS_FIELDS = ("slots", "x", "x_index", "learned")


def pack(fitted: Fitted) -> Tree:
    posterior, model = fitted.posterior, fitted.posterior.model
    return {
        "format_version": FORMAT_VERSION,
        "table": fitted.codebook.to_state(),
        "scaling": _record(fitted.scaling),
        "normalized": fitted.normalized,
        "kernels_at_fit": to_json(list(fitted.kernels)),
        "n_iter": int(fitted.n_iter),
        "converged": bool(fitted.converged),
        "model": {
            "shared": [_pack_kernel(kernel) for kernel in model.shared],
            "own": [_pack_kernel(kernel) for kernel in model.own],
            "latent": _record(model.latent),
            "split": int(model.layout.split),
            "slots": list(model.layout.slots),
            "head": _pack_basis(model.head),
            "block": _pack_basis(model.block),
            "grid": model.grid,
            "noise": model.noise,
            "inference": model.inference,
        },
        "values": dict(posterior.params),
        "rows": _record(posterior.data.rows),
        "y": posterior.data.y,
        "known_variance": posterior.data.known_variance,
        "head_mean": posterior.weights.head_mean,
        "block_mean": posterior.weights.block_mean,
        "covariance": _record(posterior.weights.covariance),
        "own_heads": _record(posterior.own_heads),
        "detail": posterior.detail and _record(posterior.detail),
        "bound": float(posterior.bound),
    }


def unpack(tree: Tree) -> Fitted:
    """The reverse of `pack`. Raises ValueError for a newer version or parts that do not fit."""
    check_version(tree.get("format_version"))
    tree = _with_plain_arrays(tree)
    stored = tree["model"]
    model = Model(
        shared=tuple(map(_unpack_kernel, stored["shared"])),
        own=tuple(map(_unpack_kernel, stored["own"])),
        latent=_restore(LatentKernel, stored["latent"]),
        layout=Layout(stored["split"], tuple(stored["slots"])),
        head=_unpack_basis(stored["head"]),
        block=_unpack_basis(stored["block"]),
        grid=stored["grid"],
        noise=stored["noise"],
        inference=stored["inference"],
    )
    form = KroneckerCovariance if "latent_root" in tree["covariance"] else ArrowCovariance
    posterior = Posterior(
        model=model,
        params=dict(tree["values"]),
        data=Data(_restore(Rows, tree["rows"]), tree["y"], tree["known_variance"]),
        weights=Weights(tree["head_mean"], tree["block_mean"], _restore(form, tree["covariance"])),
        own_heads=_restore(OwnHeads, tree["own_heads"]),
        bound=float(tree["bound"]),
        detail=tree["detail"] and _restore(Detail, tree["detail"]),
    )
    kernel, replica_kernel = from_json(tree["kernels_at_fit"])
    fitted = Fitted(
        codebook=Codebook.from_state(tree["table"]),
        scaling=_restore(Scaling, tree["scaling"]),
        posterior=posterior,
        kernels=(kernel, replica_kernel),
        normalized=bool(tree["normalized"]),
        n_iter=int(tree["n_iter"]),
        converged=bool(tree["converged"]),
    )
    check_consistent(fitted)
    return fitted


class NewerFormatError(ValueError):
    """The model is whole, but a later release stored it."""


def check_version(version: Any) -> None:
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"its format version is {version!r}")
    if version > FORMAT_VERSION:
        raise NewerFormatError(
            f"The model is stored in format version {version}, and this skhmogp reads versions "
            f"up to {FORMAT_VERSION}. Upgrade skhmogp to open it."
        )


def canonical(fitted: Fitted) -> Fitted:
    """The model as it will be after storing, so that both predict the same to the last bit.

    BLAS rounds differently for different memory orders, and stored arrays have C order.
    """
    return unpack(pack(fitted))


def _with_plain_arrays(node: Any) -> Any:
    """C order, and no subclass: joblib can return memory maps, which autograd refuses."""
    if isinstance(node, dict):
        return {name: _with_plain_arrays(each) for name, each in node.items()}
    if isinstance(node, list):
        return [_with_plain_arrays(each) for each in node]
    return np.ascontiguousarray(node) if isinstance(node, np.ndarray) else node


def _record(record: Any, fields: tuple[str, ...] | None = None) -> Tree:
    values = {name: getattr(record, name) for name in fields or _FIELDS[type(record)]}
    return {k: v.item() if isinstance(v, np.generic) else v for k, v in values.items()}


def _restore(kind: type, tree: Tree) -> Any:
    return kind(*(tree[name] for name in _FIELDS[kind]))


def _pack_kernel(kernel: Kernel) -> Tree:
    return _record(kernel, _KERNEL_FIELDS) | {"parts": [_pack_kernel(p) for p in kernel.parts]}


def _unpack_kernel(tree: Tree) -> Kernel:
    parts = tuple(map(_unpack_kernel, tree["parts"]))
    return Kernel(**{name: tree[name] for name in _KERNEL_FIELDS}, parts=parts)


def _pack_basis(basis: Basis) -> Tree:
    return _record(basis, _BASIS_FIELDS) | {"levels": list(basis.levels)}


def _unpack_basis(tree: Tree) -> Basis:
    return Basis(tuple(tree["levels"]), **{name: tree[name] for name in _BASIS_FIELDS})
