"""All the parameters of a model, gathered from the parts that own them."""

from __future__ import annotations

from ..declaration import Declared
from . import kronecker, noise, terms
from .model import Structure


def declare(model: Structure) -> Declared:
    return Declared(
        terms.declare_shared(model)
        | terms.declare_own(model)
        | noise.declare(model)
        | model.latent.declare(model.n_weights, model.scaling_error)
        | (kronecker.declare(model) if model.inference == "kronecker" else {})
    )
