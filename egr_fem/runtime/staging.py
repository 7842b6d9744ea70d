"""Writing files so that they appear whole or not at all."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from egr_fem.runtime.errors import InputError


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure of the file system into an `InputError` that names the file or folder."""
    try:
        yield
    except OSError as problem:
        raise InputError(f"cannot write to {path}: {problem.strerror}") from None


@contextmanager
def staging_folder(path: Path) -> Iterator[Path]:
    """Make an empty folder for files that are not complete yet, and remove whatever is left of it afterwards.

    It must lie on the file system of the files' final places, so that a rename puts them there at once.
    """
    shutil.rmtree(path, ignore_errors=True)
    path.mkdir(parents=True)
    try:
        yield path
    finally:
        shutil.rmtree(path, ignore_errors=True)
