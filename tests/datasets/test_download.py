"""Which refusals are tried again, and after how long."""

from types import SimpleNamespace

import pytest

from skhmogp.datasets import _download


@pytest.fixture
def waits(monkeypatch):
    seconds = []
    monkeypatch.setattr(_download, "time", SimpleNamespace(sleep=seconds.append))
    return seconds


@pytest.fixture
def load(server, tmp_path, waits):
    def after(*faults):
        server.files["/file"], server.faults["/file"] = b"content", list(faults)
        cache = _download.Cache(tmp_path, "set", True, n_retries=3, delay=2)
        return cache.load([_download.RemoteFile(f"{server.url}/file")], bytes.decode)

    return after


@pytest.mark.parametrize("status", [400, 401, 403, 404, 410])
def test_a_lasting_refusal_is_not_retried(server, load, waits, status):
    with pytest.raises(OSError, match=f"{status} Client Error"):
        load((status, None))
    assert (server.requests, waits) == (["/file"], [])


@pytest.mark.parametrize("status", [408, 429, 500, 503])
def test_a_passing_refusal_is_retried(load, waits, status):
    assert load((status, None)) == ["content"]
    assert waits == [2]
