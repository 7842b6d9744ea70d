"""The checkpoint of a trajectory: a line of JSON for each finished frame, from which a run can resume."""

import fcntl
import hashlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import orjson

from egr_fem import __version__
from egr_fem.model.settings import FORMAT_VERSION
from egr_fem.runtime.errors import InputError
from egr_fem.runtime.staging import writing

type Record = dict[str, Any]


def checkpoint_path(folder: Path, files: Iterable[Path], options: object) -> Path:
    """Return the checkpoint file in `folder` for a run on these input `files` with these `options`.

    Its name is a hash of the files' content and the options, so no other run takes it for its own.
    """
    digest = hashlib.sha256(f"{__version__} {FORMAT_VERSION} {options!r}".encode())
    for path in files:
        try:
            with open(path, "rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        except OSError as problem:
            raise InputError(f"cannot read {path}: {problem.strerror}") from None
    return folder / f".egr-fem-frames-{digest.hexdigest()[:16]}.jsonl"


class Checkpoint:
    """The open checkpoint file at `path`. A lock keeps any other run from using it at the same time."""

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
        """Yield the records of earlier runs, and cut off a last one that was left unfinished."""
        self._file.seek(0)
        whole = 0
        with suppress(orjson.JSONDecodeError):
            for line in self._file:
                if line.endswith(b"\n"):
                    yield orjson.loads(line)
                    whole += len(line)
        with writing(self._path.parent):
            self._file.truncate(whole)

    def add(self, record: Record) -> None:
        """Append a frame's record, and hand it to the operating system at once."""
        line = orjson.dumps(record, option=orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_APPEND_NEWLINE)
        try:
            self._file.write(line)
            self._file.flush()
        except OSError as problem:
            raise InputError(
                f"cannot write the checkpoint to {self._path.parent}: {problem.strerror}; "
                "the same run will resume from the frames that it holds"
            ) from None

    def close(self) -> None:
        """Close the file, and remove it if it is empty."""
        with suppress(OSError):
            self._file.close()
        with suppress(OSError):
            if not self._path.stat().st_size:
                self._path.unlink()
