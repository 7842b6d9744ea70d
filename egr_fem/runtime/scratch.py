"""Clear errors for a temporary folder that is full or cannot be written."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

from egr_fem.runtime.errors import InputError


@contextmanager
def using_scratch() -> Iterator[None]:
    """Turn an `OSError` from a block that writes temporary files into an `InputError` that names TMPDIR."""
    try:
        yield
    except OSError as problem:
        # `tempdir` is None if Python has found no usable folder; the error then lists those that it tried.
        place = f" in {tempfile.tempdir}" if tempfile.tempdir else ""
        raise InputError(
            f"cannot write temporary files{place}: {problem.strerror}; set TMPDIR to a folder with free space"
        ) from None
