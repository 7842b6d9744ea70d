"""The CSV files of a result.

A file has one header line. Its numbers read back exactly, and its labels are escaped so that a spreadsheet
shows them as text.
"""

import csv
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from urllib.parse import unquote

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import orjson

from egr_fem.io.results.stream import in_rank_order
from egr_fem.runtime.arrays import Array, Floats

type Columns = Mapping[str, Array]

ROWS_AT_ONCE = 20_000
"""This many rows are formatted at a time, which bounds the memory that their text takes."""

_SEPARATOR = re.compile(r"[,;#%\x00-\x1f\x7f-\x9f\u2028\u2029]")
# A spreadsheet would run these as formulas, or show the residues 1E5 and 001 as 100000 and 1.
_NOT_TEXT = re.compile(r"""(?!-\d+$)\s*[=+\-@'"]|\d+[eE][-+]?\d+$|0\d+$""")


def number_rows(numbers: Floats, separator: bytes = b",") -> Iterator[bytes]:
    """Yield the text of `numbers` (n, k) in chunks, with a line for each row and `separator` between values.

    Each number is written with the fewest digits that read back exactly.
    """
    for start in range(0, len(numbers), ROWS_AT_ONCE):
        rows = np.ascontiguousarray(numbers[start : start + ROWS_AT_ONCE])
        # orjson formats floats much faster than Python does, and its [[1,2],[3,4]] is nearly CSV.
        nested = orjson.dumps(rows, option=orjson.OPT_SERIALIZE_NUMPY)
        text = nested[2:-2].replace(b"],[", b"\n")
        if not np.isfinite(rows).all():
            text = text.replace(b"null", b"nan")
        yield (text if separator == b"," else text.replace(b",", separator)) + b"\n"


def table_text(
    numbers: Columns, labels: Columns | None = None, comm: MPI.Comm = MPI.COMM_SELF
) -> Iterator[bytes]:
    """Return the chunks of a CSV file, which are complete only on rank 0. Collective.

    Args:
        numbers: The numeric columns by name. An array (n,) takes one column, and an array (n, 3) takes three,
            named NAME_x, NAME_y and NAME_z.
        labels: The columns (n,) of text by name. They come first in the file.
        comm: The ranks that each give their own rows. The file has them in the order of the ranks.
    """
    header = list(labels) if labels else []
    for name, values in numbers.items():
        header += _axes(name) if values.ndim == 2 else [name]
    return in_rank_order([",".join(header).encode() + b"\n", _table_rows(numbers, labels)], comm)


def _table_rows(numbers: Columns, labels: Columns | None) -> Iterator[bytes]:
    """Yield the lines of a table, without its header, in chunks."""
    table = np.column_stack(list(numbers.values())).astype(float, copy=False)
    if not labels:
        yield from number_rows(table)
        return
    label_rows = zip(*map(_escaped_column, labels.values()), strict=True)
    for text in number_rows(table):
        yield b"".join(b",".join([*next(label_rows), line]) for line in text.splitlines(keepends=True))


def read_table(path: Path, labels: tuple[str, ...] = ()) -> dict[str, Array]:
    """Read the columns of a file that `table_text` wrote. `labels` names the columns that hold text."""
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
    """Return the names of a vector's three columns. The empty name stands for the position: x, y and z."""
    return [f"{name}_{axis}" if name else axis for axis in "xyz"]


def _escaped_column(labels: npt.NDArray[np.str_]) -> list[bytes]:
    """Return the escaped text of each label."""
    distinct, inverse = np.unique(labels, return_inverse=True)
    # Labels repeat a great deal, so each is escaped only once.
    escaped = np.array([_escaped(str(label)) for label in distinct], dtype=object)
    return escaped[inverse].tolist()


def _escaped(label: str) -> bytes:
    """Escape a label for a CSV file.

    Separators are percent-encoded, so that even a reader that ignores quotes finds the right columns. A
    leading apostrophe keeps a spreadsheet from taking the label for a formula or a number.
    """
    text = _SEPARATOR.sub(_percent_encoded, label)
    if _NOT_TEXT.match(text):
        text = "'" + text
    if '"' in text:
        text = '"' + text.replace('"', '""') + '"'
    return text.encode(errors="replace")


def _percent_encoded(match: re.Match[str]) -> str:
    return "".join(f"%{byte:02X}" for byte in match[0].encode())
