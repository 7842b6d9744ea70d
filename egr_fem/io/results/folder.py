"""Replacing the results in a folder whole or not at all, without touching anything else there.

New files are written into a hidden subfolder. Renaming that is the moment at which they replace the
earlier results; moving them into place comes after, and whoever next opens the folder can finish it.
summary.json lists the files that are ours, and is absent while they move.
"""

import fcntl
import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from egr_fem.runtime.errors import InputError
from egr_fem.runtime.staging import staging_folder, writing

type Files = Iterable[tuple[str, Iterable[bytes]]]

SUMMARY = "summary.json"
PARTIAL = ".egr-fem-partial"
COMPLETE = ".egr-fem-complete"


def check_folder(folder: Path, names: Iterable[str]) -> None:
    """Refuse a `folder` that could not take files of these `names`, before any work is spent on them."""
    with writing(folder):
        with suppress(FileNotFoundError, NotADirectoryError):
            folder.stat()  # fails for a name that is too long, or a way that is barred
        existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        if not existing.is_dir():
            raise InputError(f"cannot write to {folder}: {existing} is not a folder")
        with tempfile.TemporaryFile(dir=existing) as trial:
            trial.write(b"\0")
        if existing == folder:
            with opened(folder):
                _refuse_foreign(folder, names)


def write_folder(folder: Path, files: Files) -> None:
    """Replace the results in `folder` by `files`, pairs of a relative name and its content in pieces."""
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with opened(folder):
            try:
                with staging_folder(folder / PARTIAL) as partial:
                    names = []
                    for name, pieces in files:
                        _write(partial / name, pieces)
                        names.append(name)
                    _refuse_foreign(folder, names)
                    partial.rename(folder / COMPLETE)
            finally:
                _move_into_place(folder)


@contextmanager
def opened(folder: Path) -> Iterator[None]:
    """Keep other runs out of `folder`, having finished any replacement that a killed one began."""
    handle = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # some cluster file systems have no locks
            fcntl.flock(handle, fcntl.LOCK_EX)
        _move_into_place(folder)
        yield
    finally:
        os.close(handle)


def _write(path: Path, pieces: Iterable[bytes]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "wb") as file:
        file.writelines(pieces)


def listed_files(summary: Path) -> set[str]:
    """Return the files that `summary` lists, if it is one of ours, leaving out any beyond its folder."""
    try:
        content = json.loads(summary.read_bytes())
        names = content["files"] if "format_version" in content else []
        return {name for name in names if not Path(name).is_absolute() and ".." not in Path(name).parts}
    except (OSError, ValueError, LookupError, TypeError):
        return set()


def _refuse_foreign(folder: Path, names: Iterable[str]) -> None:
    ours = listed_files(folder / SUMMARY)
    for name in names:
        path = folder / name
        if os.path.lexists(path.parent) and not path.parent.is_dir():
            path = path.parent
        elif not path.is_dir() and (name in ours or not os.path.lexists(path)):
            continue
        raise InputError(
            f"{path} would be overwritten, but is no part of earlier results there: "
            "move it, or choose another folder"
        )


def _move_into_place(folder: Path) -> None:
    """Finish a replacement; every step may be repeated."""
    complete = folder / COMPLETE
    names = listed_files(complete / SUMMARY)
    if names:
        with suppress(FileNotFoundError):
            (folder / SUMMARY).rename(complete / "earlier.json")
        for name in listed_files(complete / "earlier.json") - names:
            with suppress(FileNotFoundError, IsADirectoryError):
                (folder / name).unlink()
            if (folder / name).parent != folder:
                with suppress(OSError):  # only an empty subfolder goes
                    (folder / name).parent.rmdir()
        # The summary goes last, since it tells a reader that the other files are there.
        for name in sorted(names, key=lambda name: name == SUMMARY):
            (folder / name).parent.mkdir(exist_ok=True)
            with suppress(FileNotFoundError):
                (complete / name).replace(folder / name)
    shutil.rmtree(complete, ignore_errors=True)
