"""A solution as it is stored. The names are those of `docs/format.rst`, and never change."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from ..._model.kernels.state import kernel_from_state, kernel_to_state
from ..._numerics.checks import expect
from ..._table.rows import Data, max_curves
from ..protocols import State
from .consistency import check_consistent
from .inference.model import InducingSet, Layout, Structure
from .inference.solution import (
    ArrowCovariance,
    KroneckerCovariance,
    OwnHeads,
    ShortRange,
    Solution,
    Weights,
)
from .latent import LATENT_KERNELS, LatentKernel

# The stored fields of each flat record, in the order of its constructor's arguments.
_FIELDS: dict[type, tuple[str, ...]] = {
    ArrowCovariance: ("head_root", "block_root", "coupling"),
    KroneckerCovariance: ("latent_root", "head_root", "block_root", "coupling", "variances"),
    OwnHeads: ("mean", "covariance", "transfer"),
    ShortRange: ("variance", "lengthscale", "noise"),
}
# Where a stored name is not the attribute's.
_ATTRIBUTES = {"slots": "unit_index", "transfer": "regression"}
_BASIS_FIELDS = ("slots", "x", "x_index", "learned")


def pack(posterior: Solution) -> State:
    model = posterior.model
    return {
        "model": {
            "shared": [kernel_to_state(kernel) for kernel in model.shared],
            "own": [kernel_to_state(kernel) for kernel in model.own],
            "latent": {"kind": model.latent.name}
            | _record(model.latent, tuple(vars(model.latent))),
            "split": int(model.layout.split),
            "slots": list(model.layout.unit_index),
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
        "detail": posterior.short_range and _record(posterior.short_range),
        "bound": float(posterior.bound),
    }


def unpack(tree: State, data: Data) -> Solution:
    stored = tree["model"]
    model = Structure(
        shared=tuple(map(kernel_from_state, stored["shared"])),
        own=tuple(map(kernel_from_state, stored["own"])),
        latent=_unpack_latent(stored["latent"]),
        layout=Layout(stored["split"], tuple(stored["slots"])),
        head=_unpack_basis(stored["head"]),
        block=_unpack_basis(stored["block"]),
        grid=stored["grid"],
        noise=stored["noise"],
        inference=stored["inference"],
        max_curves=max_curves(data.rows),
    )
    form = KroneckerCovariance if "latent_root" in tree["covariance"] else ArrowCovariance
    posterior = Solution(
        model=model,
        params=dict(tree["values"]),
        data=data,
        weights=Weights(tree["head_mean"], tree["block_mean"], _restore(form, tree["covariance"])),
        own_heads=_restore(OwnHeads, tree["own_heads"]),
        bound=float(tree["bound"]),
        short_range=tree["detail"] and _restore(ShortRange, tree["detail"]),
    )
    check_consistent(posterior)
    return posterior


def _record(record: Any, fields: tuple[str, ...] | None = None) -> State:
    values = {
        name: getattr(record, _ATTRIBUTES.get(name, name))
        for name in fields or _FIELDS[type(record)]
    }
    return {k: v.item() if isinstance(v, np.generic) else v for k, v in values.items()}


def _restore(kind: type, tree: State) -> Any:
    return kind(*(tree[name] for name in _FIELDS[kind]))


def _unpack_latent(tree: State) -> LatentKernel:
    expect(tree["kind"] in LATENT_KERNELS, "the latent kernel")
    kernel = LATENT_KERNELS[tree["kind"]]
    values = {field.name: tree[field.name] for field in dataclasses.fields(kernel)}
    expect(
        all(isinstance(each, int) and each >= 0 for each in values.values()), "the latent kernel"
    )
    return kernel(**values)


def _pack_basis(basis: InducingSet) -> State:
    return _record(basis, _BASIS_FIELDS) | {"levels": list(basis.levels)}


def _unpack_basis(tree: State) -> InducingSet:
    return InducingSet(tuple(tree["levels"]), *(tree[name] for name in _BASIS_FIELDS))
