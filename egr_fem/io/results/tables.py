"""The CSV files of a result: one header line, numbers that read back exactly, and labels that stay text."""

import csv
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import numpy.typing as npt
import orjson

type Columns = Mapping[str, npt.NDArray]

ROWS_AT_ONCE = 20_000
"""Rows formatted in one piece, which bounds the memory that their text takes."""

_SEPARATOR = re.compile(r"[,;#%\x00-\x1f\x7f-\x9f\u2028\u2029]")
# A spreadsheet would run these as formulas, or show the residues 1E5 and 001 as 100000 and 1.
_NOT_TEXT = re.compile(r"""(?!-\d+$)\s*[=+\-@'"]|\d+[eE][-+]?\d+$|0\d+$""")


def number_rows(numbers: npt.NDArray, separator: bytes = b",") -> Iterator[bytes]:
    """Yield whole lines, one for each row, with the fewest digits that identify each number."""
    for start in range(0, len(numbers), ROWS_AT_ONCE):
        rows = np.ascontiguousarray(numbers[start : start + ROWS_AT_ONCE])
        text = orjson.dumps(rows, option=orjson.OPT_SERIALIZE_NUMPY)[2:-2].replace(b"],[", b"\n")
        if not np.isfinite(rows).all():
            text = text.replace(b"null", b"nan")
        yield text.replace(b",", separator) + b"\n"


def table_text(numbers: Columns, labels: Columns | None = None) -> Iterator[bytes]:
    """Yield a CSV file: the labels, then the numbers, whose (n, 3) arrays take three columns each."""
    header = [*(labels or ())]
    for name, values in numbers.items():
        header += _axes(name) if values.ndim == 2 else [name]
    yield ",".join(header).encode() + b"\n"
    lines = number_rows(np.column_stack(list(numbers.values())).astype(float, copy=False))
    if labels:
        cells = zip(*map(_cells, labels.values()), b"".join(lines).splitlines(keepends=True), strict=True)
        yield b"".join(map(b",".join, cells))
    else:
        yield from lines


def read_table(path: Path, labels: tuple[str, ...] = ()) -> dict[str, npt.NDArray]:
    """Return the labels and numbers that `table_text` was given."""
    with open(path, encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    columns = dict(zip(header, zip(*rows, strict=True) if rows else [()] * len(header), strict=True))
    table = {
        name: np.array([unquote(cell.removeprefix("'")) for cell in columns.pop(name)]) for name in labels
    }
    for name in [name[:-1].rstrip("_") for name in columns if name == "x" or name.endswith("_x")]:
        table[name] = np.array([columns.pop(axis) for axis in _axes(name)], dtype=float).T.copy()
    return table | {name: np.array(cells, dtype=float) for name, cells in columns.items()}


def _axes(name: str) -> list[str]:
    """Name a vector's columns; the position has the empty name."""
    return [f"{name}_{axis}" if name else axis for axis in "xyz"]


def _cells(labels: npt.NDArray) -> list[bytes]:
    distinct, places = np.unique(labels, return_inverse=True)
    return np.array([_cell(str(label)) for label in distinct], dtype=object)[places].tolist()


def _cell(label: str) -> bytes:
    """Escape a label so that even a reader that knows no quoting finds the columns."""
    text = _SEPARATOR.sub(lambda match: "".join(f"%{byte:02X}" for byte in match[0].encode()), label)
    if _NOT_TEXT.match(text):
        text = "'" + text
    if '"' in text:
        text = '"' + text.replace('"', '""') + '"'
    return text.encode(errors="replace")
