"""Keep downloaded files in a folder, and never leave a damaged one there."""

from __future__ import annotations

import hashlib
import os
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from http import HTTPStatus
from http.client import HTTPException
from pathlib import Path
from typing import TypeVar
from urllib.error import HTTPError
from urllib.request import urlopen

from ._checks import check_count, check_non_negative

Parsed = TypeVar("Parsed")
TIMEOUT_SECONDS = 30
LONGEST_WAIT_SECONDS = 120
# Any other status below 500 says that the request is wrong, and would be so again.
PASSING_REFUSALS = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_EARLY, HTTPStatus.TOO_MANY_REQUESTS)


@dataclass(frozen=True)
class RemoteFile:
    url: str
    sha256: str | None = None

    @property
    def name(self) -> str:
        return self.url.rpartition("/")[2]


class Cache:
    """One data set's folder. Nothing is written unless a file has to be downloaded."""

    def __init__(
        self,
        data_home: str | os.PathLike[str] | None,
        folder: str,
        download_if_missing: bool,
        n_retries: int,
        delay: float,
    ) -> None:
        check_count("n_retries", n_retries, minimum=0)
        check_non_negative("delay", delay)
        if data_home is None:
            data_home = os.environ.get("SKHMOGP_DATA") or "~/skhmogp_data"
        self.folder = Path(data_home).expanduser().absolute() / folder
        self.download_if_missing = download_if_missing
        self.n_retries = n_retries
        self.delay = delay

    def load(self, files: list[RemoteFile], parse: Callable[[bytes], Parsed]) -> list[Parsed]:
        """Return each file parsed. `parse` raises ValueError for a damaged one."""
        missing = [file for file in files if not (self.folder / file.name).is_file()]
        if missing and not self.download_if_missing:
            raise FileNotFoundError(
                f"Data are missing and download_if_missing is False. {self._remedy(missing)}"
            )
        for done, file in enumerate(missing):
            try:
                _write_atomically(self.folder / file.name, self._download(file, parse))
            except (OSError, HTTPException, ValueError) as error:
                raise OSError(
                    f"Could not download {file.name}: {error}. {self._remedy(missing[done:])}"
                ) from error
        return [self._read(file, parse) for file in files]

    def _download(self, file: RemoteFile, parse: Callable[[bytes], Parsed]) -> bytes:
        for _ in range(self.n_retries):
            try:
                return _download_checked(file, parse)
            except HTTPError as error:
                if error.code < 500 and error.code not in PASSING_REFUSALS:
                    raise
                wait = _requested_wait(error.headers.get("Retry-After", ""))
                if wait > max(self.delay, LONGEST_WAIT_SECONDS):
                    raise OSError(f"{error}; the server says to try in {wait:.0f} s") from error
                time.sleep(max(self.delay, wait))
            except (OSError, HTTPException, ValueError):
                time.sleep(self.delay)
        return _download_checked(file, parse)

    def _read(self, file: RemoteFile, parse: Callable[[bytes], Parsed]) -> Parsed:
        path = self.folder / file.name
        try:
            return _parse_checked(file, path.read_bytes(), parse)
        except ValueError as error:
            raise OSError(
                f"{path} is damaged: {error}. Delete it to have it downloaded again, or replace "
                f"it with {file.url}"
            ) from error

    def _remedy(self, files: list[RemoteFile]) -> str:
        steps = "".join(f"\n  save {file.url} as {self.folder / file.name}" for file in files)
        return f"Set data_home to a folder that holds the files, or fetch them yourself:{steps}"


def _requested_wait(retry_after: str) -> float:
    """The seconds that a Retry-After header asks for, as a number or a date; 0 if unreadable."""
    if retry_after.strip().isdecimal():
        return float(retry_after)
    try:
        date = parsedate_to_datetime(retry_after)
    except ValueError:
        return 0.0
    return (date.replace(tzinfo=date.tzinfo or UTC) - datetime.now(UTC)).total_seconds()


def _download_checked(file: RemoteFile, parse: Callable[[bytes], Parsed]) -> bytes:
    try:
        with urlopen(file.url, timeout=TIMEOUT_SECONDS) as response:
            content = response.read()
    except HTTPError as error:
        error.close()  # It holds the connection.
        raise
    _parse_checked(file, content, parse)
    return content


def _parse_checked(file: RemoteFile, content: bytes, parse: Callable[[bytes], Parsed]) -> Parsed:
    checksum = hashlib.sha256(content).hexdigest()
    if file.sha256 not in (None, checksum):
        raise ValueError(f"its SHA-256 checksum is {checksum}, not {file.sha256}")
    return parse(content)


def _write_atomically(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    # Not tempfile, whose files only their owner may read: a data folder is often shared.
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}.part")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
