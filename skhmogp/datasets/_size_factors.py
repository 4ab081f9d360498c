"""How deeply each sample of a count matrix was sequenced."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from .._numerics.types import Array
from ._entries import as_entries, listed
from ._matrix import Matrix, read_matrix


def size_factors(counts: Any) -> Array:
    """Estimate each sample's depth by the median of ratios, as DESeq2 does.

    A sample's factor is the median, over the genes, of its count divided by the gene's geometric
    mean (Anders and Huber, 2010). Genes with a zero are left out. Put the factors in the sample
    sheet, and name that column as the regressor's ``exposure_col``.

    Where every gene has a zero, as with microbes, the positive counts are used instead, and the
    factors are scaled to a geometric mean of 1. That is DESeq2's ``type="poscounts"``.

    Parameters
    ----------
    counts : data frame, array-like or sparse matrix of shape (n_genes, n_samples), or AnnData
        The raw counts of all genes. A data frame's first column is taken for the genes' names if
        it is text. An AnnData is samples by genes, and its ``X`` is read; for a layer, pass
        ``adata.layers[name].T``.

    Returns
    -------
    factors : ndarray of shape (n_samples,)
        In the order in which `counts` has the samples.

    Examples
    --------
    >>> from skhmogp.datasets import size_factors
    >>> size_factors([[10, 40], [3, 12], [50, 900]]).round(2)
    array([0.5, 2. ])
    """
    matrix = read_matrix(counts, "counts")
    n_genes, n_samples = matrix.n_outputs, len(matrix.samples)
    if not n_genes or not n_samples:
        raise ValueError(f"counts has {n_genes} genes and {n_samples} samples, and needs both.")
    stored = sparse.csc_array(matrix.read(list(range(n_samples))))
    stored.sum_duplicates()
    stored.eliminate_zeros()
    _check_counts(stored, matrix)

    gene, logs = stored.indices, np.log(stored.data)
    ratios = logs - np.bincount(gene, logs)[gene] / n_samples
    complete = np.bincount(gene)[gene] == n_samples
    usable = complete if complete.any() else ~complete
    by_sample = map(slice, stored.indptr[:-1], stored.indptr[1:])
    medians = np.array([np.median(ratios[cells][usable[cells]]) for cells in by_sample])
    return np.exp(medians if complete.any() else medians - medians.mean())


def _check_counts(stored: Any, matrix: Matrix) -> None:
    bad = ~(np.isfinite(stored.data) & (stored.data > 0))
    if bad.any():
        first = int(np.argmax(bad))
        row, column = stored.indices[first], np.searchsorted(stored.indptr, first, "right") - 1
        gene = row if matrix.outputs is None else as_entries(matrix.outputs, "genes")[row]
        raise ValueError(
            f"counts holds {stored.data[first]:g} for the gene {listed([gene])} in the sample "
            f"{listed([matrix.samples[int(column)]])}. Pass raw counts, which are never "
            "negative, and leave out genes with a missing count."
        )
    n_positive = np.diff(stored.indptr)
    if empty := [name for name, n in zip(matrix.samples, n_positive, strict=True) if not n]:
        raise ValueError(
            f"counts has only zeros in the sample(s) {listed(empty)}, whose depth is therefore "
            "unknown. Leave them out."
        )
