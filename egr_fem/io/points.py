"""Points from a table of x, y and z, as a program writes it or a spreadsheet saves it."""

import csv
import re

import numpy as np
import numpy.typing as npt

from egr_fem.errors import InputError
from egr_fem.io.text import PathLike, line_error, read_lines

DELIMITERS = ("\t", ";", "|", ",", " ")
"""In order of precedence, since commas and spaces also occur within the cells of the others."""

_NUMBER = re.compile(r"[-+]?(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?\d++)?+", re.ASCII)
_AXIS = re.compile(r"[#\s]*([xyz])(?:[\s_]*[(\[/_ ]\s*([^\W\d_]+)\s*[)\]]?)?", re.IGNORECASE)
_ANGSTROM = re.compile(r"a|å|ang|[aå]ngstr[oö]e?ms?|coord|coordinate|pos|position", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")

type Row = tuple[int, list[str]]


def read_points(path: PathLike) -> npt.NDArray[np.float64]:
    """Return (n, 3) points in Å, from the columns headed x, y and z, or from a bare table of three.

    Raises:
        InputError: With the line's number, if a row cannot be read or can be read in two ways.
    """
    lines = read_lines(path)
    delimiter, start, columns = _find_table(lines, path)
    rows = [(n, _cells(lines[n], delimiter)) for n in range(start, len(lines)) if _has_data(lines[n])]
    if not rows:
        raise InputError(f"{path} holds no points: it needs rows of x, y and z")
    width = len(_cells(lines[start - 1], delimiter)) if columns else 3
    texts = []
    for number, cells in rows:
        if any(cells[width:]) or len(cells) <= max(columns or [2]):
            cause = (
                f"expected the header's {width} cells"
                if columns
                else "expected x, y and z alone, or a header"
            )
            raise line_error(path, number + 1, cause, lines[number])
        texts.append((number, [cells[column] for column in columns or range(3)]))
    return _numbers(texts, delimiter, lines, path)


def _has_data(line: str) -> bool:
    return bool(line.strip(' \t,;|"')) and not line.lstrip(' \t"').startswith("#")


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.split()
    quoted = '"' in line and len(line) < csv.field_size_limit()
    cells = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        if quoted
        else line.split(delimiter)
    )
    return [cell.strip() for cell in cells]


def _find_table(lines: list[str], path: PathLike) -> tuple[str, int, list[int]]:
    """Return the delimiter, the first line of data, and the columns of x, y and z if a header names them."""
    for number, line in enumerate(lines):
        for delimiter in DELIMITERS:
            if columns := _header_columns(_cells(line.lstrip("# "), delimiter), number, line, path):
                return delimiter, number + 1, columns
        for delimiter in DELIMITERS if _has_data(line) else ():
            cells = [cell for cell in _cells(line, delimiter) if cell]
            numeric = sum(bool(_NUMBER.fullmatch(cell.replace(",", "."))) for cell in cells)
            # A title may hold a number or two among its words, but a damaged row must not pass for one.
            if (
                2 * numeric > len(cells) > 1
                or numeric >= 3
                or (numeric and len(cells) == 3 and delimiter != " ")
            ):
                return delimiter, number, []
    return ",", len(lines), []


def _header_columns(cells: list[str], number: int, line: str, path: PathLike) -> list[int]:
    axes = [
        (match[1].lower(), match[2], n) for n, cell in enumerate(cells) if (match := _AXIS.fullmatch(cell))
    ]
    if {axis for axis, _, _ in axes} != set("xyz"):
        return []
    if len(axes) > 3:
        raise line_error(path, number + 1, "more than one column is named x, y or z", line)
    for _, unit, _ in axes:
        if unit and not _ANGSTROM.fullmatch(unit):
            raise line_error(path, number + 1, f"coordinates must be in Å, not {unit}", line)
    return [column for _, _, column in sorted(axes)]


def _numbers(rows: list[Row], delimiter: str, lines: list[str], path: PathLike) -> npt.NDArray[np.float64]:
    """Convert cells with a decimal point, or with a decimal comma where it cannot be a thousands mark."""
    commas = [(number, cell) for number, cells in rows for cell in cells if "," in cell]
    has_points = any("." in cell for _, cells in rows for cell in cells)
    if commas and (has_points or delimiter != ";" and all(_GROUPED.fullmatch(cell) for _, cell in commas)):
        number, cell = commas[0]
        cause = f"the comma in {cell} may mark decimals or thousands; write every number like 1234.5"
        raise line_error(path, number + 1, cause, lines[number])
    points = np.array([[_number(cell) for cell in cells] for _, cells in rows])
    for row, column in np.argwhere(~np.isfinite(points))[:1]:
        number, cells = rows[row]
        cause = f"{'xyz'[column]} is not a finite number" if cells[column] else f"{'xyz'[column]} is missing"
        raise line_error(path, number + 1, cause, lines[number])
    return points


def _number(cell: str) -> float:
    text = cell.replace(",", ".")
    return float(text) if _NUMBER.fullmatch(text) else np.nan
