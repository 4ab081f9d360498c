import hashlib
import lzma
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from rdata.conversion import convert_python_to_r_data, convert_python_to_r_object
from rdata.conversion.to_r import build_r_list, build_r_object
from rdata.parser import RObjectType
from rdata.unparser import unparse_data

from skhmogp.datasets import _liver, fetch_liver

GENES = ["G1.1", "G2.4", "G3.2"]
MICE = ["HFD_ZT0_1", "HFD_ZT12_1", "NC_ZT4_2"]
COUNTS = np.array([[10, 20, 40], [0, 0, 7], [3, 6, 12]], dtype=np.int32)


def r_matrix_file(name, counts, genes, samples):
    """An .rda file with one integer matrix and its dimnames, which rdata won't write by itself."""

    def attribute(key, value):
        symbol = convert_python_to_r_object(key).value[0]
        return build_r_object(RObjectType.SYM, value=symbol), convert_python_to_r_object(value)

    shape = attribute("dim", np.array(counts.shape, dtype=np.int32))
    names = attribute("dimnames", [np.array(genes), np.array(samples)])
    matrix = build_r_object(
        RObjectType.INT, value=counts.ravel("F"), attributes=build_r_list([shape, names])
    )
    data = convert_python_to_r_data({name: 0}, file_type="rda")
    data.object.value = (matrix, data.object.value[1])
    return lzma.compress(unparse_data(data, file_type="rda"))


@pytest.fixture(autouse=True)
def made_up_file(server, monkeypatch):
    content = r_matrix_file(_liver.NAME, COUNTS, GENES, MICE)
    server.files[f"/{_liver.NAME}.rda"] = content
    monkeypatch.setattr(_liver, "CHECKSUM", hashlib.sha256(content).hexdigest())


@pytest.mark.filterwarnings("error")
def test_all_genes(tmp_path):
    dataset = fetch_liver()
    assert dataset.feature_names == ["gene", "mouse", "hour", "diet", "size_factor"]
    assert dataset.data[1:4, :4].tolist() == [
        ["G1.1", "HFD_ZT12_1", 12, "HFD"],
        ["G1.1", "NC_ZT4_2", 4, "NC"],
        ["G2.4", "HFD_ZT0_1", 0, "HFD"],
    ]
    assert_array_equal(dataset.target, COUNTS.ravel())
    assert "Quagliarini" in dataset.DESCR
    assert (tmp_path / "liver" / "high_fat_diet_rnaseq.rda").is_file()


def test_size_factors_come_from_all_genes():
    X, y = fetch_liver("G2.4", return_X_y=True, as_frame=True)
    assert_allclose(X["size_factor"], [0.5, 1, 2])
    assert y.tolist() == [0, 0, 7]


def test_another_file_is_refused(server):
    server.files[f"/{_liver.NAME}.rda"] = b"<html>Moved</html>"
    with pytest.raises(OSError, match="SHA256"):
        fetch_liver(n_retries=0)


def test_the_missing_extra_is_named_before_the_download(server, monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[rdata\]"'):
        fetch_liver()
    assert server.requests == []
