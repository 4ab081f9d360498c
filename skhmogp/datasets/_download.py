"""Keep downloaded files in a folder, and never leave a damaged one there."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import pooch

from ._checks import check_count, check_non_negative

Parsed = TypeVar("Parsed")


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
                self._download(file, parse)
            except (OSError, ValueError) as error:
                raise OSError(
                    f"Could not download {file.name}: {error}. {self._remedy(missing[done:])}"
                ) from error
        return [self._read(file, parse) for file in files]

    def _download(self, file: RemoteFile, parse: Callable[[bytes], Parsed]) -> None:
        def checked(url: str, draft: str, owner: Any) -> None:
            pooch.HTTPDownloader()(url, draft, owner)
            # pooch's drafts are for their owner alone, and a data folder is often shared.
            os.chmod(draft, self.folder.stat().st_mode & 0o666)
            if file.sha256 is None:
                parse(Path(draft).read_bytes())

        for n_left in reversed(range(self.n_retries + 1)):
            try:
                pooch.retrieve(file.url, file.sha256, file.name, self.folder, downloader=checked)
                return
            except (OSError, ValueError) as error:
                status = getattr(getattr(error, "response", None), "status_code", 500)
                # But for a timeout and a rate limit, such a request would be refused again.
                if not n_left or (status < 500 and status not in (408, 429)):
                    raise
                time.sleep(self.delay)

    def _read(self, file: RemoteFile, parse: Callable[[bytes], Parsed]) -> Parsed:
        path = self.folder / file.name
        try:
            if file.sha256 not in (None, checksum := pooch.file_hash(str(path))):
                raise ValueError(f"its SHA-256 checksum is {checksum}, not {file.sha256}")
            return parse(path.read_bytes())
        except ValueError as error:
            raise OSError(
                f"{path} is damaged: {error}. Delete it to have it downloaded again, or replace "
                f"it with {file.url}"
            ) from error

    def _remedy(self, files: list[RemoteFile]) -> str:
        steps = "".join(f"\n  save {file.url} as {self.folder / file.name}" for file in files)
        return f"Set data_home to a folder that holds the files, or fetch them yourself:{steps}"
