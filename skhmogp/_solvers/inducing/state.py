"""A solution as it is stored. The names are those of `docs/format.rst`, and never change."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._kernels.latent import LatentKernel
from ..._kernels.state import kernel_from_state, kernel_to_state
from ..._rows import Data
from ..protocols import State
from .consistency import check_consistent
from .inference.model import Basis, Layout, Model
from .inference.solution import (
    ArrowCovariance,
    Detail,
    KroneckerCovariance,
    OwnHeads,
    Solution,
    Weights,
)

# The stored fields of each flat record, in the order of its constructor's arguments.
_FIELDS: dict[type, tuple[str, ...]] = {
    LatentKernel: ("kind", "dimension", "n_inducing", "has_gain", "normalised"),
    ArrowCovariance: ("head_root", "block_root", "coupling"),
    KroneckerCovariance: ("latent_root", "head_root", "block_root", "coupling", "variances"),
    OwnHeads: ("mean", "covariance", "transfer"),
    Detail: ("variance", "lengthscale", "noise"),
}
_BASIS_FIELDS = ("slots", "x", "x_index", "learned")


def pack(posterior: Solution) -> State:
    model = posterior.model
    return {
        "model": {
            "shared": [kernel_to_state(kernel) for kernel in model.shared],
            "own": [kernel_to_state(kernel) for kernel in model.own],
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
        "head_mean": posterior.weights.head_mean,
        "block_mean": posterior.weights.block_mean,
        "covariance": _record(posterior.weights.covariance),
        "own_heads": _record(posterior.own_heads),
        "detail": posterior.detail and _record(posterior.detail),
        "bound": float(posterior.bound),
    }


def unpack(tree: State, data: Data) -> Solution:
    stored = tree["model"]
    model = Model(
        shared=tuple(map(kernel_from_state, stored["shared"])),
        own=tuple(map(kernel_from_state, stored["own"])),
        latent=_restore(LatentKernel, stored["latent"]),
        layout=Layout(stored["split"], tuple(stored["slots"])),
        head=_unpack_basis(stored["head"]),
        block=_unpack_basis(stored["block"]),
        grid=stored["grid"],
        noise=stored["noise"],
        inference=stored["inference"],
    )
    form = KroneckerCovariance if "latent_root" in tree["covariance"] else ArrowCovariance
    posterior = Solution(
        model=model,
        params=dict(tree["values"]),
        data=data,
        weights=Weights(tree["head_mean"], tree["block_mean"], _restore(form, tree["covariance"])),
        own_heads=_restore(OwnHeads, tree["own_heads"]),
        bound=float(tree["bound"]),
        detail=tree["detail"] and _restore(Detail, tree["detail"]),
    )
    check_consistent(posterior)
    return posterior


def _record(record: Any, fields: tuple[str, ...] | None = None) -> State:
    values = {name: getattr(record, name) for name in fields or _FIELDS[type(record)]}
    return {k: v.item() if isinstance(v, np.generic) else v for k, v in values.items()}


def _restore(kind: type, tree: State) -> Any:
    return kind(*(tree[name] for name in _FIELDS[kind]))


def _pack_basis(basis: Basis) -> State:
    return _record(basis, _BASIS_FIELDS) | {"levels": list(basis.levels)}


def _unpack_basis(tree: State) -> Basis:
    return Basis(tuple(tree["levels"]), **{name: tree[name] for name in _BASIS_FIELDS})
