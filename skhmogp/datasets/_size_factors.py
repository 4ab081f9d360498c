"""How deeply each sample of a count matrix was sequenced."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._numerics.types import Array
from .._table.columns import as_frame
from .._table.notices import warn
from ._entries import as_entries, listed
from ._matrix import are_distinct, read_matrix

# Among so many genes, counts have at most this share of distinct values, and IDs don't.
_FEWEST_TO_TELL, _DISTINCT_COUNTS = 20, 0.8


def size_factors(counts: Any, *, controls: Any = None) -> Array:
    """Estimate each sample's depth by the median of ratios, as DESeq2 does.

    A sample's factor is the median, over the genes, of its count divided by the gene's geometric
    mean (Anders and Huber, 2010). Genes with a zero are left out. To get the factors as a column
    of a long table, use :func:`wide_to_long` with ``size_factors=True``.

    The median assumes that most genes don't change, or that as many rise as fall. Where most move
    one way, it moves with them, and every unchanged gene seems to go the other way. Pass
    `controls` then.

    Where every gene has a zero, as with microbes, the positive counts are used instead, and the
    factors are scaled to a geometric mean of 1. That is DESeq2's ``type="poscounts"``.

    Parameters
    ----------
    counts : data frame, array-like or sparse matrix of shape (n_genes, n_samples), or AnnData
        The raw counts of all genes. A data frame's first column is taken for the genes' names if
        it is text. An AnnData, or its ``raw``, is samples by genes, and its ``X`` is read; for a
        layer, pass ``adata.layers[name].T``.
    controls : list of names, or mask of shape (n_genes,), default=None
        The genes that are known not to change, such as spike-ins or housekeeping genes. Only
        they are used, as with DESeq2's ``controlGenes``. Genes without names are 0, 1, ...

    Returns
    -------
    factors : ndarray of shape (n_samples,)
        In the order in which `counts` has the samples, which need not be that of a sheet.

    Examples
    --------
    >>> from skhmogp.datasets import size_factors
    >>> size_factors([[10, 40], [3, 12], [50, 900]]).round(2)
    array([0.5, 2. ])
    >>> size_factors([[10, 40], [3, 12], [50, 50]], controls=[2])
    array([1., 1.])
    """
    matrix = read_matrix(counts, "counts")
    n_genes, n_samples = matrix.n_outputs, len(matrix.samples)
    if not n_genes or not n_samples:
        raise ValueError(f"counts has {n_genes} genes and {n_samples} samples, and needs both.")
    genes = np.arange(n_genes) if matrix.outputs is None else as_entries(matrix.outputs, "genes")
    values = matrix.read(list(range(n_samples)))
    if matrix.outputs is None and as_frame(counts) is not None:
        _warn_of_ids(values, matrix.samples[0])
    if controls is None:
        return _medians_of_ratios(values, genes, matrix.samples, "counts")
    chosen = _control_rows(controls, genes)
    return _medians_of_ratios(values[chosen], genes[chosen], matrix.samples, "counts[controls]")


def of_measured(measured: Array, genes: Array, samples: Sequence[Any]) -> Array:
    """The factors of a (genes, ...) array with gaps, in the shape of one gene's values."""
    values = measured.reshape(len(measured), -1)
    (taken,) = np.nonzero(~np.isnan(values).all(axis=0))
    whole = ~np.isnan(values[:, taken]).any(axis=1)
    if not whole.any():
        raise ValueError(
            "size_factors=True needs genes with a count in every sample, and each gene of values "
            "has a gap. Write 0 where nothing was counted, or put your own factors in samples."
        )
    factors, names = np.full(values.shape[1], np.nan), [samples[int(at)] for at in taken]
    factors[taken] = _medians_of_ratios(values[np.ix_(whole, taken)], genes[whole], names, "values")
    return factors.reshape(measured.shape[1:])


def _medians_of_ratios(values: Any, genes: Array, samples: Sequence[Any], name: str) -> Array:
    stored = sparse.csc_array(values)
    stored.sum_duplicates()
    stored.eliminate_zeros()
    _check_counts(stored, genes, samples, name)

    gene, logs = stored.indices, np.log(stored.data)
    ratios = logs - np.bincount(gene, logs)[gene] / len(samples)
    complete = np.bincount(gene)[gene] == len(samples)
    usable = complete if complete.any() else ~complete
    by_sample = map(slice, stored.indptr[:-1], stored.indptr[1:])
    medians = np.array([np.median(ratios[cells][usable[cells]]) for cells in by_sample])
    return np.exp(medians if complete.any() else medians - medians.mean())


def _control_rows(controls: Any, genes: Array) -> Array:
    is_one = isinstance(controls, str) or not isinstance(controls, Iterable)
    given = [controls] if is_one else list(controls)
    if given and all(isinstance(entry, bool | np.bool_) for entry in given):
        rows = _masked_rows(controls, np.array(given), genes)
    else:
        names = np.array(list(map(str, genes)))
        if unknown := sorted(set(map(str, given)) - set(names)):
            raise ValueError(
                f"controls holds {listed(unknown)}, which counts lacks. Its genes are named "
                f"{listed(genes[:3])} and so on. Pass such names, or a mask of True and False."
            )
        rows = np.flatnonzero(np.isin(names, list(map(str, given))))
    if not len(rows):
        raise ValueError("controls chooses no gene. Choose some, or pass None to use all genes.")
    return rows


def _masked_rows(controls: Any, mask: Array, genes: Array) -> Array:
    if len(mask) != len(genes):
        raise ValueError(
            f"controls is a mask of {len(mask)} entries, but counts has {len(genes)} genes. Give "
            "one entry for each gene, or the controls' names."
        )
    # A pandas mask that has the genes' names in another order goes by those.
    index = getattr(controls, "index", None)
    if isinstance(index, Iterable):
        ours, theirs = list(map(str, genes)), list(map(str, index))
        if ours != theirs and set(ours) == set(theirs):
            return np.flatnonzero(np.isin(ours, np.array(theirs)[mask]))
    return np.flatnonzero(mask)


def _warn_of_ids(values: Array, first: Any) -> None:
    """IDs that were read as numbers can't be told from counts for sure, so they stay."""
    if values.shape[1] > 1 and are_distinct(values[:, 0]) and len(values) >= _FEWEST_TO_TELL:
        most_distinct = max(len(np.unique(column)) for column in values.T[1:])
        if most_distinct < _DISTINCT_COUNTS * len(values):
            warn(
                f"The first column of counts, {first!r}, is taken for a sample, but hardly repeats "
                "a value, as the others do. If it holds the genes' IDs, make it the index or "
                "store it as text."
            )


def _check_counts(stored: Any, genes: Array, samples: Sequence[Any], name: str) -> None:
    bad = ~(np.isfinite(stored.data) & (stored.data > 0))
    if bad.any():
        first = int(np.argmax(bad))
        row, column = stored.indices[first], np.searchsorted(stored.indptr, first, "right") - 1
        raise ValueError(
            f"{name} holds {stored.data[first]:g} for the gene {listed([genes[row]])} in the "
            f"sample {listed([samples[int(column)]])}. Pass raw counts, which are never "
            "negative, and leave out genes with a missing count."
        )
    n_positive = np.diff(stored.indptr)
    if empty := [sample for sample, n in zip(samples, n_positive, strict=True) if not n]:
        raise ValueError(
            f"{name} has only zeros in the sample(s) {listed(empty)}, whose depth is therefore "
            "unknown. Leave them out."
        )
