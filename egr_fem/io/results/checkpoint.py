"""The frames that a run has finished, a line each, so that a killed run can go on."""

import fcntl
import hashlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import orjson

from egr_fem import __version__
from egr_fem.io.results.folder import writing
from egr_fem.runtime.errors import InputError

type Record = dict[str, Any]


def journal_path(folder: Path, files: Iterable[Path], options: object) -> Path:
    """Name the journal by the files' content and the options, so that no other run takes it for its own."""
    digest = hashlib.sha256(f"{__version__} {options!r}".encode())
    for path in files:
        with open(path, "rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return folder / f".egr-fem-frames-{digest.hexdigest()[:16]}.jsonl"


class Journal:
    """An open journal, which one run holds at a time."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with writing(path.parent):
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = open(path, "a+b")  # noqa: SIM115
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._file.close()
            raise InputError(f"another run is solving the same frames into {path.parent}") from None
        except OSError:
            pass  # Some cluster file systems have no locks.

    def earlier(self) -> Iterator[Record]:
        """Yield the records so far, and cut off one that a kill left unfinished."""
        self._file.seek(0)
        whole = 0
        with suppress(orjson.JSONDecodeError):
            for line in self._file:
                if line.endswith(b"\n"):
                    yield orjson.loads(line)
                    whole += len(line)
        self._file.truncate(whole)

    def add(self, record: Record) -> None:
        """Append a record, and hand it to the system at once."""
        with writing(self._path.parent):
            self._file.write(
                orjson.dumps(record, option=orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_APPEND_NEWLINE)
            )
            self._file.flush()

    def close(self) -> None:
        """Let go of the file, and remove it if it is empty."""
        with suppress(OSError):
            self._file.close()
            if not self._path.stat().st_size:
                self._path.unlink()
