"""What every use of MDAnalysis needs: that it is there, its errors in our words, and plain text to read."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from egr_fem.io.formats.text import read_lines
from egr_fem.runtime.environment import admit_h5py
from egr_fem.runtime.errors import InputError

LARGEST_COPY = 64 * 2**20
"""Bytes. A larger text file is a program's output, which nobody has edited or converted."""


def require_mdanalysis(purpose: str) -> None:
    """Refuse a `purpose`, such as "reading x.psf", if MDAnalysis is not installed."""
    if find_spec("MDAnalysis") is None:
        raise InputError(
            f"{purpose} needs MDAnalysis: run `pip install MDAnalysis`, or install our extra `md`"
        )
    admit_h5py()  # MDAnalysis imports it.


def suffix_of(path: Path) -> str:
    """Return the suffix that tells a file's format, in lower case and without its dot."""
    return Path(path.name.lower().removesuffix(".gz").removesuffix(".bz2")).suffix[1:]


def first_bytes(path: Path) -> bytes:
    """Return enough of a file to tell its format. Refuse one that is missing or empty."""
    try:
        with open(path, "rb") as file:
            start = file.read(4096)
    except OSError as problem:
        raise InputError(f"cannot read {path}: {problem.strerror}") from None
    if not start:
        raise InputError(f"{path} is empty")
    return start


def plain_copy(path: Path, folder: Path) -> Path:
    """Return a text file in ASCII with Unix line ends, which is all that MDAnalysis is sure to read."""
    if path.suffix.lower() == ".bz2" or path.stat().st_size > LARGEST_COPY:
        return path
    copy = folder / f"{len(list(folder.iterdir()))}.{suffix_of(path)}"
    copy.write_text("\n".join(read_lines(path)).rstrip() + "\n", encoding="ascii", errors="replace")
    return copy


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Turn any failure of a parser into an `InputError`, and keep its notes for programmers from users."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            yield
        except (InputError, MemoryError):
            raise
        except Exception as problem:
            # Only the last line of MDAnalysis's own report of a failure says something, and names no copy.
            lines = [line for line in str(problem).splitlines() if line.strip() and "/" not in line]
            detail = f" ({lines[-1].removeprefix('Error: ').strip()})" if lines else ""
            raise InputError(
                f"cannot read {what}: it is damaged, cut short or of another format{detail}"
            ) from problem
