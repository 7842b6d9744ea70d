"""Opening the files of a simulation, reading numbers from their text, and reporting why a parser failed."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import IO

import numpy as np

from egr_fem.io.formats.text import NUMBER, open_bytes, read_lines
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.environment import admit_h5py
from egr_fem.runtime.errors import InputError
from egr_fem.runtime.releases import require_release

SNIFFED = 4096
"""The number of bytes at the start of a file from which its format is recognized."""

LARGEST_EDITED_FILE = 4 * 2**20
"""A text of up to this many bytes may have passed through an editor, so it is cleaned as a whole."""


def require_mdanalysis(purpose: str) -> None:
    """Refuse a `purpose`, such as "reading x.psf", if MDAnalysis is not installed or is too old."""
    if find_spec("MDAnalysis") is None:
        raise InputError(
            f"{purpose} needs MDAnalysis: run `pip install MDAnalysis`, or install our extra `md`"
        )
    admit_h5py()  # MDAnalysis imports h5py, which must not bind to the HDF5 library of PETSc.
    require_release("MDAnalysis", import_module("MDAnalysis").__version__)


def suffix_of(path: Path) -> str:
    """Return the suffix that tells a file's format, in lower case and without its dot."""
    return Path(path.name.lower().removesuffix(".gz").removesuffix(".bz2")).suffix[1:]


def first_bytes(path: Path) -> bytes:
    """Return the start of a file, after decompression. Refuse a file that is missing or empty."""
    with reading(path), open_bytes(path) as file:
        start = file.read(SNIFFED)
    if not start:
        raise InputError(f"{path} is empty")
    return start


def open_text(path: Path) -> IO[bytes]:
    """Open a text file as lines of single-byte characters, whatever its encoding and its line ends.

    A large file in such a form is streamed, since a trajectory need not fit into memory.
    """
    start = first_bytes(path)
    is_plain = b"\0" not in start and b"\n" in start and not start.startswith(b"\xef\xbb\xbf")
    with open_bytes(path) as file:
        is_large = file.seek(LARGEST_EDITED_FILE) == LARGEST_EDITED_FILE and bool(file.read(1))
    if is_plain and is_large:
        return open_bytes(path)
    return io.BytesIO("\n".join(read_lines(path)).encode("ascii", errors="replace"))


def read_text(path: Path) -> str:
    """Return the whole of a text file, with Unix line ends."""
    with open_text(path) as file:
        return file.read().decode("latin-1").replace("\r\n", "\n")


def numbers_in(text: str, width: int, decimals: int) -> Floats:
    """Return the numbers of a text that was written in the Fortran format F`width`.`decimals`.

    The columns may be shifted, and numbers that fill their columns may touch each other. A field of
    asterisks, which is how Fortran writes a number that is too large, gives NaN.

    Raises:
        ValueError: If the text holds anything but numbers.
    """
    try:
        return np.array(text.split(), float)
    except ValueError:
        pass
    field = re.compile(rf"-?\d*\.\d{{{decimals}}}(?=\d+\.)|{NUMBER}|\*{{{width}}}|[-+]?(?i:nan|inf\w*)")
    if rest := field.sub(" ", text).split():
        raise ValueError(f"{rest[0][:20]!r} stands where a number should")
    return np.array([word if word[0] != "*" else "nan" for word in field.findall(text)], float)


@contextmanager
def reading(what: Path | str) -> Iterator[None]:
    """Turn a parser's failure into an `InputError` that passes on its reason, and silence its warnings.

    Args:
        what: The file, or words for the part of it that is being read.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            yield
        except (InputError, MemoryError):
            raise
        except Exception as problem:  # Libraries raise errors of many kinds for a file that they reject.
            raise InputError(f"cannot read {what}: {_reason(problem)}") from problem


def _reason(problem: Exception) -> str:
    if isinstance(problem, OSError) and problem.strerror:
        return problem.strerror
    if isinstance(problem, EOFError | StopIteration):
        return "the file is cut short"
    return " ".join(str(problem).split()) or type(problem).__name__
