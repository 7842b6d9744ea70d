"""Atomic replacement of the results in a folder, which leaves all other files there alone.

The new files are first written to a hidden subfolder. Renaming that subfolder commits them. They are then
moved into place, and if the process is killed meanwhile, the next one that opens the folder finishes the
move. summary.json lists the files that belong to the results, and is absent while they are being moved.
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
"""Pairs of a file's name, relative to the folder, and its content in chunks."""

SUMMARY = "summary.json"
PARTIAL = ".egr-fem-partial"
COMPLETE = ".egr-fem-complete"
"""The names of the hidden subfolder while it is being written, and after it has been committed."""


def check_folder(folder: Path, names: Iterable[str]) -> None:
    """Raise an InputError if files of these `names` cannot be written to `folder`. Call it before solving."""
    with writing(folder):
        with suppress(FileNotFoundError, NotADirectoryError):
            folder.stat()  # This fails if the name is too long, or a parent may not be entered.
        existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        if not existing.is_dir():
            raise InputError(f"cannot write to {folder}: {existing} is not a folder")
        with tempfile.TemporaryFile(dir=existing) as trial:
            trial.write(b"\0")
        if existing == folder:
            with opened(folder):
                _refuse_overwriting(folder, names)


def write_folder(folder: Path, files: Files) -> None:
    """Replace the results in `folder` by `files`, which must include a summary.json that lists them."""
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with opened(folder):
            try:
                with staging_folder(folder / PARTIAL) as partial:
                    names = []
                    for name, chunks in files:
                        _write(partial / name, chunks)
                        names.append(name)
                    _refuse_overwriting(folder, names)
                    partial.rename(folder / COMPLETE)
            finally:
                _move_into_place(folder)


@contextmanager
def opened(folder: Path) -> Iterator[None]:
    """Lock `folder` against other runs, and finish any replacement that a killed run has left."""
    handle = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # Some cluster file systems have no locks.
            fcntl.flock(handle, fcntl.LOCK_EX)
        _move_into_place(folder)
        yield
    finally:
        os.close(handle)


def _write(path: Path, chunks: Iterable[bytes]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "wb") as file:
        file.writelines(chunks)


def listed_files(summary: Path) -> set[str]:
    """Return the files that the summary.json at the path `summary` lists.

    The result is empty if egr-fem did not write that file. Names that lead out of its folder are omitted.
    """
    try:
        content = json.loads(summary.read_bytes())
        names = content["files"] if "format_version" in content else []
        return {name for name in names if not Path(name).is_absolute() and ".." not in Path(name).parts}
    except (OSError, ValueError, LookupError, TypeError):
        return set()


def _refuse_overwriting(folder: Path, names: Iterable[str]) -> None:
    """Raise an InputError if writing `names` would overwrite anything but earlier results."""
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
    """Move committed files into place, and delete outdated ones. It is safe to repeat after a crash."""
    complete = folder / COMPLETE
    names = listed_files(complete / SUMMARY)
    if names:
        with suppress(FileNotFoundError):
            (folder / SUMMARY).rename(complete / "earlier.json")
        for name in listed_files(complete / "earlier.json") - names:
            with suppress(FileNotFoundError, IsADirectoryError):
                (folder / name).unlink()
            if (folder / name).parent != folder:
                with suppress(OSError):  # The subfolder is removed only if it is empty.
                    (folder / name).parent.rmdir()
        # The summary goes last, since it tells a reader that the other files are there.
        for name in sorted(names, key=lambda name: name == SUMMARY):
            (folder / name).parent.mkdir(exist_ok=True)
            with suppress(FileNotFoundError):
                (complete / name).replace(folder / name)
    shutil.rmtree(complete, ignore_errors=True)
