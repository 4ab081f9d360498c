"""The time and memory of a fit, estimated from its sizes alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._table.rows import Rows
from ..inference.chunks import CHUNK_ELEMENTS, output_elements
from ..inference.collapsed import couples_outputs
from ..inference.model import Structure
from ..inference.statistics import prefers_dense

# One pass over an array element takes about as long as this many multiplications.
_PASS = 40
# autograd's bookkeeping for the many small arrays of a head.
_HEAD_OVERHEAD = 2e8
# The copies of its largest arrays that a chunk, or the solve, holds at its peak.
_CHUNK_COPIES, _SOLVE_COPIES = 10, 9


class Cost(NamedTuple):
    operations: float  # for one step
    memory: float  # bytes
    order: int  # of the largest matrix that a step factors


def estimate(model: Structure, rows: Rows, path: str, n_workers: int) -> Cost:
    common = path == "common"
    layout, latent = model.layout, model.latent.n_features
    n_outputs, n_blocks = int(rows.output.max()) + 1, layout.n_blocks
    n_head, n_block, n_own = len(model.head), len(model.block), model.own_block_size
    elements = output_elements(model, rows, path).astype(float)

    lengths = layout.cell_lengths(rows)[1].astype(float)[: 1 if common else None]
    width = n_head + model.own_head_size + n_block + 1.0
    dense = lengths**3 + 8 * lengths**2 * width + 4 * lengths * width**2
    woodbury = 4 * lengths * (width + n_own) ** 2 + 8 * n_own * width * (width + n_own)
    operations = np.where(prefers_dense(lengths, n_own), dense, woodbury).sum()
    if path == "gathered":
        operations = 5 * np.sum(lengths**3)
    operations += 10 * _PASS * elements.sum() + _HEAD_OVERHEAD * (layout.split > 0)
    operations += _PASS * len(rows) * n_own  # a prediction spells the own features out
    grams = n_head**2 + n_blocks * n_block * (n_block + n_head + 0.0)
    bases = max(n_head, n_block, len(model.grid), model.latent.n_inducing)

    if model.inference == "kronecker" or common:
        order, solve = max(latent, bases), 10 * grams + latent * (n_head + n_blocks * n_block)
        operations += 12 * latent * grams * (1 if common else n_outputs)
    else:
        block = float(latent * n_block)
        head = float(latent * n_head + couples_outputs(model) * n_outputs * model.own_head_size)
        order, solve = int(max(block, head, bases)), head**2 + n_blocks * block * (block + head)
        operations += 3 * n_outputs * latent**2 * grams + 10 * _PASS * solve + head**3
        operations += n_blocks * (block**3 + (head > 0) * block * 3 * (block + head) ** 2)
    chunk = min(elements.sum(), CHUNK_ELEMENTS) + elements.max() + bases**2
    stored = 20 * len(rows) + n_outputs * (60 * latent + 8 * latent**2 + 2 * model.own_head_size**2)
    memory = 8 * (_CHUNK_COPIES * chunk * n_workers + _SOLVE_COPIES * solve + stored)
    return Cost(operations + 10.0 * bases**3, memory, order)
