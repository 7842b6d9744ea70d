"""The CSV files of a result: one header line, numbers that read back exactly, and labels that stay text."""

import csv
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import numpy.typing as npt
import orjson

from egr_fem.runtime.arrays import Array, Floats

type Columns = Mapping[str, Array]

ROWS_AT_ONCE = 20_000
"""Rows formatted in one piece, which bounds the memory that their text takes."""

_SEPARATOR = re.compile(r"[,;#%\x00-\x1f\x7f-\x9f\u2028\u2029]")
# A spreadsheet would run these as formulas, or show the residues 1E5 and 001 as 100000 and 1.
_NOT_TEXT = re.compile(r"""(?!-\d+$)\s*[=+\-@'"]|\d+[eE][-+]?\d+$|0\d+$""")


def number_rows(numbers: Floats, separator: bytes = b",") -> Iterator[bytes]:
    """Yield a line for each row of `numbers` (n, k), joined by `separator`, in the fewest exact digits."""
    for start in range(0, len(numbers), ROWS_AT_ONCE):
        rows = np.ascontiguousarray(numbers[start : start + ROWS_AT_ONCE])
        # orjson formats floats much faster than Python does, and its [[1,2],[3,4]] is nearly CSV.
        nested = orjson.dumps(rows, option=orjson.OPT_SERIALIZE_NUMPY)
        text = nested[2:-2].replace(b"],[", b"\n")
        if not np.isfinite(rows).all():
            text = text.replace(b"null", b"nan")
        yield text.replace(b",", separator) + b"\n"


def table_text(numbers: Columns, labels: Columns | None = None) -> Iterator[bytes]:
    """Yield a CSV file: the `labels`, then the `numbers`, whose (n, 3) arrays take three columns each."""
    header = list(labels) if labels else []
    for name, values in numbers.items():
        header += _axes(name) if values.ndim == 2 else [name]
    yield ",".join(header).encode() + b"\n"
    table = np.column_stack(list(numbers.values())).astype(float, copy=False)
    lines = number_rows(table)
    if labels:
        label_columns = [_cells(column) for column in labels.values()]
        number_lines = b"".join(lines).splitlines(keepends=True)
        rows = zip(*label_columns, number_lines, strict=True)
        yield b"".join(map(b",".join, rows))
    else:
        yield from lines


def read_table(path: Path, labels: tuple[str, ...] = ()) -> dict[str, Array]:
    """Return from `path` the columns that `table_text` was given; `labels` names those that are text."""
    with open(path, encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    transposed = zip(*rows, strict=True) if rows else [()] * len(header)
    columns = dict(zip(header, transposed, strict=True))
    table = {}
    for name in labels:
        table[name] = np.array([unquote(cell.removeprefix("'")) for cell in columns.pop(name)])
    vectors = [name[:-1].rstrip("_") for name in columns if name == "x" or name.endswith("_x")]
    for name in vectors:
        components = [columns.pop(axis) for axis in _axes(name)]
        table[name] = np.array(components, dtype=float).T.copy()
    for name, cells in columns.items():
        table[name] = np.array(cells, dtype=float)
    return table


def _axes(name: str) -> list[str]:
    """Name a vector's columns; the position has the empty name."""
    return [f"{name}_{axis}" if name else axis for axis in "xyz"]


def _cells(labels: npt.NDArray[np.str_]) -> list[bytes]:
    distinct, places = np.unique(labels, return_inverse=True)
    # Labels repeat a great deal, so each is escaped only once.
    escaped = np.array([_cell(str(label)) for label in distinct], dtype=object)
    return escaped[places].tolist()


def _cell(label: str) -> bytes:
    """Escape a label so that even a reader that knows no quoting finds the columns."""
    text = _SEPARATOR.sub(_percent_encoded, label)
    if _NOT_TEXT.match(text):
        text = "'" + text
    if '"' in text:
        text = '"' + text.replace('"', '""') + '"'
    return text.encode(errors="replace")


def _percent_encoded(match: re.Match[str]) -> str:
    return "".join(f"%{byte:02X}" for byte in match[0].encode())
