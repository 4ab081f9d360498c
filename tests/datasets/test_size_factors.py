from pathlib import Path

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, stats

from skhmogp.datasets import size_factors, wide_to_long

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


DEPTHS = np.array([0.5, 1.0, 2.0])
EXACT = np.outer([10, 40, 200, 6, 80], DEPTHS)


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1], [1, 2]])
@pytest.mark.filterwarnings("ignore:Samples whose names")
def test_a_long_table_gets_each_samples_own_depth(order):
    sheet = pd.DataFrame({"sample": list("abc"), "mouse": list("ABC"), "hour": [0, 1, 2]})
    X, y = wide_to_long(named(EXACT), sheet.iloc[order], size_factors=True, as_frame=True)
    assert list(X) == ["output", "mouse", "hour", "size_factor"]
    assert_allclose(X["size_factor"], DEPTHS[X["hour"]] / stats.gmean(DEPTHS[order]))
    assert_allclose((y / X["size_factor"]).groupby(X["output"]).std(), 0, atol=1e-10)


def test_depths_of_a_cube_skip_its_gaps():
    cube = np.stack([EXACT, EXACT], axis=1)
    cube[:, 1] = cube[0, 0, 1] = np.nan
    X, _ = wide_to_long(cube, size_factors=True, as_frame=True)
    assert_allclose(X["size_factor"], DEPTHS[X["x"]])


@pytest.mark.parametrize(
    ("values", "extra", "flag", "message"),
    [
        (EXACT, {"size_factor": DEPTHS}, True, "samples has already"),
        (EXACT, {}, DEPTHS, "True or False"),
        (named(-EXACT), {}, True, "values holds -5 for the gene 'g0' in the sample 'a'"),
        (np.where(np.eye(3), np.nan, 1), {}, True, "each gene of values has a gap"),
    ],
)
def test_depths_that_cannot_be_added(values, extra, flag, message):
    with pytest.raises(ValueError, match=message):
        wide_to_long(values, {"mouse": list("abc"), "hour": [0, 1, 2]} | extra, size_factors=flag)


@pytest.mark.parametrize(
    "controls",
    [
        ["g3", "g4"],
        {"g3", "g4"},
        "g4",
        np.arange(5) >= 3,
        pl.Series(np.arange(5) >= 3),
        pd.Series(np.arange(5) < 2, index=["g4", "g3", "g2", "g1", "g0"]),
    ],
)
def test_controls_give_the_depth_where_most_genes_move(controls):
    counts = EXACT.copy()
    counts[:3, 2] *= 8
    assert size_factors(counts)[2] == pytest.approx(8)
    assert_allclose(size_factors(named(counts), controls=controls), DEPTHS)
    assert_allclose(size_factors(sparse.csr_array(counts), controls=[3, 4]), DEPTHS)


@pytest.mark.parametrize(
    ("controls", "message"),
    [
        (["g0", "Actb"], "controls holds 'Actb'"),
        ([True, False], "mask of 2 entries, but counts has 6"),
        ([False] * 6, "chooses no gene"),
        ([], "chooses no gene"),
        (["g1"], r"counts\[controls\] has only zeros in the sample.* 'a'"),
    ],
)
def test_bad_controls(controls, message):
    with pytest.raises(ValueError, match=message):
        size_factors(named(SOME_COMPLETE), controls=controls)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("last", ["18777", "ERCC-00002"])
def test_numeric_ids_stored_as_text_are_names(frame, last):
    ids = ["497097", "20671", "27395", "21399", last]
    counts = frame({"id": ids} | dict(zip("abc", EXACT.T, strict=True)))
    assert_allclose(size_factors(counts), DEPTHS)
    assert_allclose(size_factors(counts, controls=[497097]), DEPTHS)
    X, _ = wide_to_long(counts, {"sample": list("abc"), "mouse": [1, 1, 1], "hour": [0, 1, 2]})
    assert X[::3, 0].tolist() == ids


def test_a_sample_stored_as_text_stays_one_if_anything_says_so():
    counts = named(EXACT).astype({"a": int}).astype({"a": str})
    assert_allclose(size_factors(counts), DEPTHS)
    sheet = {"sample": list("abc"), "mouse": [1, 1, 1], "hour": [0, 1, 2]}
    assert_allclose(wide_to_long(counts.reset_index(drop=True), sheet)[1], EXACT.ravel())


@pytest.mark.parametrize("dtype", [int, str])
def test_ids_of_the_samples_own_type_get_a_warning(dtype):
    counts = pd.DataFrame(np.random.default_rng(0).poisson(9, (50, 3)), columns=list("abc"))
    counts.insert(0, "id", 1000 + np.arange(50))
    with pytest.warns(UserWarning, match="'id', is taken for a sample"):
        size_factors(counts.astype(dtype))


def with_raw(counts):
    data = anndata.AnnData(counts.T, obs=pd.DataFrame({"hour": [0, 1, 2]}, index=list("abc")))
    data.raw = data.copy()
    return data[:, :2].copy()


def chunked(counts):
    return da.from_array(counts, chunks=2).map_blocks(sparse.csr_matrix)


@pytest.mark.parametrize(
    "form",
    [
        lambda counts: with_raw(counts).raw,
        lambda counts: with_raw(sparse.csr_matrix(counts)).raw,
        chunked,
        lambda counts: chunked(counts.T).T,
        da.from_array,
    ],
)
def test_raw_and_lazy_matrices_are_read(form):
    assert_allclose(size_factors(form(EXACT)), DEPTHS)
    assert_allclose(wide_to_long(form(EXACT), {"hour": [0, 1, 2]})[1], EXACT.ravel())


def test_raw_has_its_owners_sheet():
    X, y = wide_to_long(with_raw(EXACT)[[2, 0]].raw, as_frame=True)
    assert X["hour"].tolist() == [2, 0] * 5
    assert_allclose(y, EXACT[:, [2, 0]].ravel())


def test_an_unknown_container_is_named():
    with pytest.raises(ValueError, match="got a PosixPath|got a WindowsPath"):
        size_factors(Path("counts.csv"))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("genes", [[2, 0, 1], [2, 1], slice(None)])
def test_a_backed_raw_gives_the_chosen_genes(form, genes, tmp_path):
    data = with_raw(form(np.arange(9.0).reshape(3, 3)))
    data.write_h5ad(tmp_path / "data.h5ad")
    backed = anndata.read_h5ad(tmp_path / "data.h5ad", backed="r")
    for samples in slice(None), slice(1, 3):
        found, expected = (wide_to_long(each.raw[samples, genes]) for each in (backed, data))
        assert (found[0].tolist(), found[1].tolist()) == (
            expected[0].tolist(),
            expected[1].tolist(),
        )
