"""Which refusals are tried again, and after how long."""

from datetime import UTC, datetime, timedelta
from email.utils import format_datetime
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
    with pytest.raises(OSError, match=f"HTTP Error {status}"):
        load((status, None))
    assert (server.requests, waits) == (["/file"], [])


@pytest.mark.parametrize("status", [408, 429, 500, 503])
def test_a_passing_refusal_is_retried(load, waits, status):
    assert load((status, None)) == ["content"]
    assert waits == [2]


@pytest.mark.parametrize(
    ("header", "seconds"),
    [("7", 7), ("1", 2), ("soon", 2), ("-5", 2), ("Sun Nov  6 08:49:37 1994", 2)],
)
def test_the_servers_wait_is_kept(load, waits, header, seconds):
    assert load((429, header)) == ["content"]
    assert waits == [seconds]


def test_the_servers_wait_may_be_a_date(load, waits):
    load((503, format_datetime(datetime.now(UTC) + timedelta(seconds=100), usegmt=True)))
    assert 50 < waits[0] <= 100


def test_a_long_wait_is_reported_instead(server, load, waits):
    with pytest.raises(OSError, match="says to try in 3600 s"):
        load((429, "3600"))
    assert (server.requests, waits) == (["/file"], [])
