"""Refuse a fit that cannot fit in memory, before it starts."""

from __future__ import annotations

from ..._numerics.resources import require_memory
from ..._table.rows import Rows
from .model.basis import HEAD, Basis
from .posterior.chunks import LARGEST_CHUNK
from .routes.low_rank import MOST_JOINT_ENTRIES

# The arrays of a chunk's size that a visit holds at once.
_TEMPORARIES = 10


def check_memory(rows: Rows, basis: Basis, n_dimensions: int, is_full_rank: bool = False) -> None:
    n_outputs, head = int(rows.output.max()) + 1, basis.layers[HEAD]
    width = sum(layer.size for layer in basis.layers.values())
    entries = len(rows) * (width + 12) + n_outputs * n_dimensions ** (2 - is_full_rank)
    if not is_full_rank:
        entries += len(rows) * width + n_outputs * head.size**2
    entries += _TEMPORARIES * min(len(rows) * (width + n_dimensions), LARGEST_CHUNK)
    for layer in basis.layers.values():
        entries += 5 * min(layer.n_units * (layer.size * n_dimensions) ** 2, MOST_JOINT_ENTRIES)
        entries += layer.n_units * layer.size**2 * (8 * n_dimensions + 20)
        # Each term has a matrix on its grid, and sums of its evidence.
        of_terms = sum(grid.codes.shape[1] ** 2 for grid in layer.grids) / max(len(layer.grids), 1)
        entries += layer.n_units * of_terms * 7 * len(layer.terms)
    effects = rows.group.shape[1] + rows.covariate.shape[1] + rows.batch.shape[1]
    require_memory(
        8.0 * entries,
        f"A fit of {len(rows):,} rows with {n_dimensions:,} latent dimensions and {width:,} "
        f"inducing inputs{', with those of groups, batches and covariates,' * bool(effects)}",
        "Lower latent_dim or n_inducing, or fit fewer outputs"
        f"{', groups, batches or covariates' * bool(effects)}.",
    )
