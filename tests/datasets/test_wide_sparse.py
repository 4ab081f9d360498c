"""Sparse matrices and AnnData in wide_to_long."""

import anndata
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from skhmogp._numerics import resources
from skhmogp.datasets import wide_to_long

COUNTS = np.array([[0, 2, 3], [4, 0, 0]])
SHEET = {"mouse": ["a", "b", "c"], "hour": [2, 4, 2]}
ROWS = [[gene, *sample] for gene in ("eve", "ftz") for sample in zip(*SHEET.values(), strict=True)]
FORMATS = [sparse.csr_matrix, sparse.csc_array, sparse.coo_array, sparse.lil_matrix]


def annotated(form=np.array):
    return anndata.AnnData(
        form(COUNTS.T),
        obs=pd.DataFrame(SHEET, index=["s1", "s2", "s3"]).astype({"mouse": "category"}),
        var=pd.DataFrame({"id": [7, 8]}, index=["eve", "ftz"]),
        layers={"doubled": form(2 * COUNTS.T)},
    )


@pytest.mark.parametrize("form", FORMATS)
def test_a_sparse_zero_is_a_count(form):
    X, y = wide_to_long(form(COUNTS), SHEET, outputs=["eve", "ftz"])
    assert X.tolist() == ROWS
    assert_array_equal(y, COUNTS.ravel())


def test_a_stored_nan_is_a_gap():
    assert_array_equal(wide_to_long(sparse.csr_array([[0, np.nan, 3]]), SHEET)[1], [0, 3])


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix, sparse.csc_matrix])
@pytest.mark.parametrize(("layer", "factor"), [(None, 1), ("doubled", 2)])
@pytest.mark.parametrize("backed", [False, True])
def test_anndata_is_samples_by_genes(form, layer, factor, backed, tmp_path):
    data = annotated(form)
    if backed:
        data.write_h5ad(tmp_path / "data.h5ad")
        data = anndata.read_h5ad(tmp_path / "data.h5ad", backed="r")
    X, y = wide_to_long(data, layer=layer)
    data.file.close()
    assert X.tolist() == ROWS
    assert_array_equal(y, factor * COUNTS.ravel())


def test_a_view_with_chosen_columns_and_labels():
    X, y = wide_to_long(annotated()[[2, 1], "eve"], outputs="id", columns=["hour"], as_frame=True)
    assert X.to_dict("list") == {"output": [7, 7], "hour": [2, 4]}
    assert y.tolist() == [3, 2]


def test_another_sheet_is_matched_to_the_anndata_by_name():
    X, y = wide_to_long(annotated(), {"sample": ["s3", "s1", "s2"], "day": [3, 1, 2]})
    assert X[:3, 1].tolist() == [1, 2, 3]
    assert_array_equal(y, COUNTS.ravel())


@pytest.mark.parametrize("wrap", [lambda m: (m, {"hour": np.ones(2000)}), lambda m: (cells(m),)])
def test_a_table_beyond_the_memory_is_refused(wrap, monkeypatch):
    monkeypatch.setattr(resources, "memory_limit", lambda: 1e8)
    with pytest.raises(MemoryError, match="6,000,000 rows .* Filter the genes or sum the cells"):
        wide_to_long(*wrap(sparse.csr_matrix((3000, 2000))))


def cells(matrix):
    data = anndata.AnnData(matrix.T)
    data.obs["hour"] = 1.0
    return data


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (annotated(), {"layer": "counts"}, r"layer names 'counts', .* \['doubled'\]"),
        (annotated(), {"outputs": "symbol"}, r"outputs names 'symbol', .* \['id'\]"),
        (annotated(), {"columns": ["day"]}, "columns names 'day', but values.obs"),
        (annotated(), {"x": [1, 2, 3]}, "x applies only to a 3-d array"),
        (anndata.AnnData(np.ones((2, 2))), {}, "values.obs describes no sample"),
        (anndata.AnnData(obs=annotated().obs, var=annotated().var), {}, "values has no X"),
        (COUNTS, {"samples": SHEET, "layer": "counts"}, "layer applies only to an AnnData"),
        (sparse.csr_array(COUNTS), {}, "pass samples too"),
    ],
)
def test_errors_name_the_cause(values, options, message):
    with pytest.raises(ValueError, match=message):
        wide_to_long(values, **options)
