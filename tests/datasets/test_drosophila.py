"""The gene loader, and through it the downloads that all loaders share."""

import hashlib
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_array_equal

from skhmogp.datasets import _drosophila, fetch_drosophila

MATRIX, SHEET = "kalinka09_mel.csv", "kalinka09_mel_pdata.csv"
FILES = {MATRIX: b"abc,1.5,2,3\nnan,4,5,6\nXyz1,7,8,9\n", SHEET: b"1,2\n1,4\n2,2\n"}


@pytest.fixture(autouse=True)
def made_up_files(server, monkeypatch):
    for name, content in FILES.items():
        server.files[f"/{name}"] = content
        monkeypatch.setitem(_drosophila.CHECKSUMS, name, hashlib.sha256(content).hexdigest())


def stored(folder):
    return {path.name: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_all_genes():
    dataset = fetch_drosophila()
    assert dataset.data[2:4].tolist() == [["abc", 2, 2.0], ["nan", 1, 2.0]]
    assert_array_equal(dataset.target, [1.5, 2, 3, 4, 5, 6, 7, 8, 9])
    assert dataset.feature_names == ["gene", "replicate", "hour"]
    assert dataset.frame is None
    assert "Kalinka" in dataset.DESCR


def test_chosen_genes_come_in_the_order_asked():
    frame = fetch_drosophila(["Xyz1", "abc"], as_frame=True).frame
    assert list(frame.columns) == ["gene", "replicate", "hour", "expression"]
    assert frame.iloc[[0, 3]].to_numpy().tolist() == [["Xyz1", 1, 2, 7], ["abc", 1, 2, 1.5]]
    assert_array_equal(fetch_drosophila("Xyz1", return_X_y=True)[1], [7, 8, 9])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"genes": ["XYZ1"]}, r"\['XYZ1'\]. Did you mean 'Xyz1'"),
        ({"genes": []}, "genes must be"),
        ({"genes": 100}, "genes must be"),
        ({"n_retries": -1}, "n_retries must be"),
        ({"delay": None}, "delay must be"),
    ],
)
def test_bad_parameters(options, message):
    with pytest.raises(ValueError, match=message):
        fetch_drosophila(**options)


def test_files_are_downloaded_once(server, tmp_path):
    for _ in range(2):
        fetch_drosophila(data_home=tmp_path / "new" / "home")
    assert server.requests == [f"/{MATRIX}", f"/{SHEET}"]
    assert stored(tmp_path / "new" / "home" / "drosophila") == FILES


def test_each_kind_of_fault_is_retried(server, tmp_path):
    server.faults[f"/{MATRIX}"] = ["busy", "hang up", "cut short", "login page"]
    fetch_drosophila(n_retries=4, delay=0)
    assert server.requests.count(f"/{MATRIX}") == 5
    assert stored(tmp_path) == FILES


@pytest.mark.parametrize("fault", ["busy", "hang up", "cut short", "login page"])
def test_a_failed_download_leaves_nothing_and_says_what_to_put_where(server, tmp_path, fault):
    server.faults[f"/{SHEET}"] = [fault] * 2
    with pytest.raises(OSError, match=f"Could not download {SHEET}") as error:
        fetch_drosophila(n_retries=1, delay=0)
    assert f"save {server.url}/{SHEET} as {tmp_path / 'drosophila' / SHEET}" in str(error.value)
    assert list(stored(tmp_path)) == [MATRIX]


def test_an_interrupted_write_leaves_nothing(tmp_path, monkeypatch):
    def interrupt(_downloader, _url, path, _owner):
        Path(path).write_text("half")
        raise KeyboardInterrupt

    monkeypatch.setattr("pooch.HTTPDownloader.__call__", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fetch_drosophila()
    assert stored(tmp_path) == {}


def test_without_downloads_the_error_lists_every_file(server, tmp_path):
    with pytest.raises(FileNotFoundError, match=f"(?s)download_if_missing.*{MATRIX}.*{SHEET}"):
        fetch_drosophila(download_if_missing=False)
    assert server.requests == []
    assert list(tmp_path.iterdir()) == []


def test_a_damaged_file_is_reported_and_left_alone(tmp_path):
    fetch_drosophila()
    (tmp_path / "drosophila" / MATRIX).write_bytes(b"abc,1,2,3\n")
    with pytest.raises(OSError, match=f"{MATRIX} is damaged: its SHA-256"):
        fetch_drosophila()
    assert stored(tmp_path)[MATRIX] == b"abc,1,2,3\n"


def test_missing_pandas_is_noticed_before_the_download(server, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="as_frame=True needs pandas"):
        fetch_drosophila(as_frame=True)
    assert server.requests == []
    assert fetch_drosophila().data.shape == (9, 3)
