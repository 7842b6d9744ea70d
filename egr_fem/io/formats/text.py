"""Read the lines of a user's text file, whatever its compression, its encoding and its line endings."""

import bz2
import codecs
import gzip
import io
import os
import re
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import IO, cast

from egr_fem.runtime.errors import InputError

type PathLike = str | os.PathLike[str]
type _Opener = Callable[[PathLike | IO[bytes]], IO[bytes]]

LARGEST_FILE = 256 * 2**20
"""The size limit in bytes, after decompression. Its three million atoms are more than can be meshed."""

NUMBER = r"[-+]?(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?\d++)?+"
"""The regular expression for a decimal number. `float` alone would also accept "nan" and "1_0"."""

QUOTED = 100
"""The number of characters of a faulty line that a message shows."""

SNIFFED = 400
"""The number of leading bytes that are examined to recognize UTF-16 without a byte order mark."""

_GZIP_MAGIC = b"\x1f\x8b"
_BZIP2_MAGIC = re.compile(rb"BZh[1-9](?:1AY&SY|\x17rE8P\x90)")
_MAGIC_BYTES = 10

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # This starts with UTF-16's mark, so it must come first.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

_REPLACEMENTS = {
    "\r\r\n": "\n",  # Windows line ends become this when they are converted a second time.
    "\r\n": "\n",
    "\r": "\n",
    "\ufeff": "",  # A byte order mark also occurs in the middle of files that were concatenated.
    "\u200b": "",
    "\x1a": "",
    "\N{MINUS SIGN}": "-",
    "\N{EN DASH}": "-",
    "\N{NO-BREAK SPACE}": " ",
    "\N{NARROW NO-BREAK SPACE}": " ",
}
_COLOR_CODE = re.compile(r"\x1b\[[\d;]*[mK]")


def read_lines(path: PathLike) -> list[str]:
    """Return the lines of the file at `path`. The last is empty if the file ends with a line break."""
    text = _decode(_read(path), path).rstrip("\0")
    if "\0" in text:
        raise InputError(f"{path} is not a text file, or is damaged: it holds null bytes")
    return _normalized(text).split("\n")


def streamed_lines(path: PathLike) -> Iterator[str]:
    """Yield the lines that `read_lines` would return for `path`, without its limit on the size."""
    with _as_input_errors(path):
        with open_bytes(path) as file:
            encoding = _wide_encoding(file.read(SNIFFED)) or "utf-8"
        line = "\n"
        with io.TextIOWrapper(open_bytes(path), encoding, errors="replace") as lines:
            for line in lines:
                yield _normalized(line.removesuffix("\n"))
        if line.endswith("\n"):
            yield ""


def open_bytes(path: PathLike) -> IO[bytes]:
    """Open a file for reading, and decompress it on the way if it was compressed with gzip or bzip2."""
    with open(path, "rb") as file:
        opener = _decompressor(file.read(_MAGIC_BYTES))
    return opener(path) if opener else open(path, "rb")


def is_compressed(path: PathLike) -> bool:
    """Tell by its content whether a file was compressed with gzip or bzip2."""
    with open(path, "rb") as file:
        return _decompressor(file.read(_MAGIC_BYTES)) is not None


def _decompressor(start: bytes) -> _Opener | None:
    """Return the function that opens a compressed file which begins with the bytes `start`, or None."""
    if start.startswith(_GZIP_MAGIC):
        return cast(_Opener, gzip.open)
    return cast(_Opener, bz2.open) if _BZIP2_MAGIC.match(start) else None


def _normalized(text: str) -> str:
    """Replace line endings and typographic signs by their ASCII forms, and drop what is invisible."""
    for odd, plain in _REPLACEMENTS.items():
        text = text.replace(odd, plain)
    return _COLOR_CODE.sub("", text) if "\x1b" in text else text


def line_error(path: PathLike, number: int, cause: str, line: str) -> InputError:
    """Return an error about one line of a file.

    Args:
        path: The file.
        number: The number of the line, counted from 1.
        cause: What is wrong with the line.
        line: The text of the line, whose start the message quotes.
    """
    shown = line.strip()
    if len(shown) > QUOTED:
        shown = shown[:QUOTED] + "..."
    return InputError(f"{path}, line {number}: {cause}: {shown!r}")


def listing(items: Sequence[str], most: int) -> str:
    """Return words for a message, such as "a, b and 5 more", that name at most `most` of the `items`."""
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


@contextmanager
def _as_input_errors(path: PathLike) -> Iterator[None]:
    """Turn a failure to open or decompress a file into an InputError that names it."""
    try:
        yield
    except (OSError, EOFError, zlib.error) as problem:
        # The decompressors raise OSError too, but without a reason from the operating system.
        if not isinstance(problem, OSError) or not problem.strerror:
            raise InputError(f"{path} is a damaged gzip or bzip2 file: {problem}") from None
        raise InputError(f"cannot read {path}: {problem.strerror}") from None


def _read(path: PathLike) -> bytes:
    with _as_input_errors(path):
        with open(path, "rb") as file:
            # One byte more shows that a file is too large, without reading all of it.
            data = file.read(LARGEST_FILE + 1)
        # The file is opened only once, since it may be a pipe.
        if (opener := _decompressor(data)) and len(data) <= LARGEST_FILE:
            data = opener(io.BytesIO(data)).read(LARGEST_FILE + 1)
    if len(data) > LARGEST_FILE:
        raise InputError(f"{path} holds more than the limit of {LARGEST_FILE >> 20} MiB of text")
    return data


def _decode(data: bytes, path: PathLike) -> str:
    encoding = _wide_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as problem:
        if encoding:
            raise InputError(f"{path} is not a text file, or is cut short: {problem}") from None
        # Every 8-bit code page agrees on digits and signs, so a wrong guess can only touch remarks.
        return data.removeprefix(codecs.BOM_UTF8).decode("latin-1")


def _wide_encoding(data: bytes) -> str | None:
    """Return the encoding if a byte order mark, or a null in every other byte, shows UTF-16 or UTF-32."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    even = data[0:SNIFFED:2]
    odd = data[1:SNIFFED:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * high.count(0) > len(high) and 2 * low.count(0) < len(low):
            return encoding
    return None
