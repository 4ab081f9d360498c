"""One file for each run, so that a study can stop anywhere and processes can share a folder."""

from __future__ import annotations

import json
import os
import uuid
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple


class Run(NamedTuple):
    experiment: str
    size: int | None
    method: str
    repeat: int


@dataclass(frozen=True)
class Record:
    """`status` is "done", "skipped" or "failed". `note` holds the reason, or any warnings."""

    run: Run
    status: str
    note: str = ""
    nmse: float | None = None
    nlpd: float | None = None
    coverage: float | None = None
    seconds: float | None = None


def write_atomically(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        draft.write_bytes(content)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


@dataclass(frozen=True)
class Records:
    folder: Path

    def save(self, record: Record) -> None:
        fields = asdict(record) | {"run": record.run._asdict()}
        write_atomically(self._path(record.run), json.dumps(fields, indent=1).encode())

    def load(self, run: Run) -> Record | None:
        """The run's record, or None if it has none that can be read."""
        try:
            return Record(**json.loads(self._path(run).read_bytes()) | {"run": run})
        except (FileNotFoundError, ValueError, TypeError):
            return None

    def is_done(self, run: Run) -> bool:
        record = self.load(run)
        return record is not None and record.status == "done"

    def _path(self, run: Run) -> Path:
        return self.folder / ("-".join(str(part) for part in run if part is not None) + ".json")
