import anndata
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, stats

from skhmogp.datasets import size_factors

# The factors are those of DESeq2 1.38's estimateSizeFactors, with type "ratio" and "poscounts".
SOME_COMPLETE = np.array(
    [[10, 25, 7], [0, 4, 9], [130, 210, 95], [3, 11, 2], [56, 80, 71], [0] * 3]
)
NONE_COMPLETE = np.array([[0, 25, 7], [0, 4, 9], [130, 0, 95], [3, 11, 0], [56, 0, 0], [0] * 3])
DESEQ2 = [
    (SOME_COMPLETE, [0.825084214482, 1.780706189283, 0.633757977562]),
    (NONE_COMPLETE, [1.501311405455, 0.915456661744, 0.727597882841]),
]


def named(counts):
    genes = pd.Index([f"g{row}" for row in range(len(counts))], name="gene")
    return pd.DataFrame(counts, index=genes, columns=["a", "b", "c"])


@pytest.mark.parametrize(("counts", "expected"), DESEQ2)
@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        named,
        sparse.csr_matrix,
        lambda counts: sparse.coo_array((counts.ravel(), np.indices(counts.shape).reshape(2, -1))),
        lambda counts: pl.from_pandas(named(counts).reset_index()),
        lambda counts: anndata.AnnData(sparse.csr_matrix(counts.T)),
    ],
)
def test_factors_are_deseq2s(counts, expected, form):
    assert_allclose(size_factors(form(counts)), expected, rtol=1e-10)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(1, 30), st.integers(1, 6))
def test_factors_are_medians_of_ratios(seed, n_genes, n_samples):
    counts = np.random.default_rng(seed).poisson(3, (n_genes, n_samples))
    counts[0] += 1
    complete = counts[counts.all(axis=1)]
    ratios = complete / stats.gmean(complete, axis=1, keepdims=True)
    assert_allclose(np.log(size_factors(counts)), np.median(np.log(ratios), axis=0), atol=1e-12)


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        (named([[1, 0, 2], [3, 0, 4]]), "only zeros in the sample.* 'b'"),
        (named([[1, 1, 2], [3, 1, -4]]), "-4 for the gene 'g1' in the sample 'c'"),
        (named([[1, np.nan, 2], [3, 1, 4]]), "nan for the gene 'g0' in the sample 'b'"),
        ([[0, np.inf]], "inf for the gene '0' in the sample '1'"),
        (np.ma.masked_equal([[1, 999]], 999), "holds nan"),
        ([1, 2, 3], "counts must have the shape"),
        (np.ones((0, 3)), "0 genes"),
    ],
)
def test_errors_name_the_cause(counts, message):
    with pytest.raises(ValueError, match=message):
        size_factors(counts)
