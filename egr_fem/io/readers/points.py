"""Points from a table of x, y and z, as a program writes it or a spreadsheet saves it."""

import csv
import re
from collections.abc import Iterator

import numpy as np
import numpy.typing as npt

from egr_fem.io.readers.text import NUMBER, PathLike, line_error, read_lines
from egr_fem.runtime.errors import InputError

DELIMITERS = ("\t", ";", "|", ",", " ")
"""In order of precedence, since commas and spaces also occur within the cells of the others."""

_NUMBER = re.compile(NUMBER, re.ASCII)
_AXIS = re.compile(r"([xyz])(?:[\s_(\[/]+([^\W\d_]+)\s*[)\]]?)?", re.IGNORECASE)
_ANGSTROM = re.compile(r"a|å|ang|[aå]ngstr[oö]e?ms?|coord|coordinate|pos|position", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_COMMENT = re.compile(r"#(?!N/A|[A-Z]+(?:/0)?[!?]|#*\s*[,;\t|]\s*[-+.\d])")  # but not #DIV/0! and its kin
_TOTAL = re.compile(r"(?:grand |sub)?total:?|sum:?", re.IGNORECASE)

type Row = tuple[int, list[str]]


def read_points(path: PathLike) -> npt.NDArray[np.float64]:
    """Return (n, 3) points in Å, from the columns headed x, y and z, or from a bare table of three.

    Raises:
        InputError: With the line's number, if a row cannot be read or can be read in two ways.
    """
    lines = read_lines(path)
    delimiter, start, header = _find_table(lines, path)
    columns = _columns(header, lines, start - 1, path) or [0, 1, 2]
    width = len(header) or 3
    rows = []
    for index, cells in _rows(lines, start, delimiter, path):
        if any(cells[width:]) or len(cells) <= max(columns):
            cause = (
                f"expected the header's {width} cells" if header else "expected x, y and z alone, or a header"
            )
            raise line_error(path, index + 1, cause, lines[index])
        if width > 3 and _TOTAL.fullmatch(cells[0]):
            raise line_error(path, index + 1, "a row of totals is no point; remove it", lines[index])
        rows.append((index, [cells[column] for column in columns]))
    if not rows:
        raise InputError(f"{path} holds no points: it needs rows of x, y and z")
    return _numbers(rows, delimiter, lines, path)


def _split(line: str, delimiter: str) -> list[str]:
    """Split one line roughly, to see what kind of line it is."""
    return [cell.strip(' \t"') for cell in line.split(None if delimiter == " " else delimiter)]


def _find_table(lines: list[str], path: PathLike) -> tuple[str, int, list[str]]:
    """Return the delimiter, the index of the first line of data, and the header if there is one."""
    for index, line in enumerate(lines):
        for delimiter in DELIMITERS:
            if _columns(_split(bare := line.lstrip("# "), delimiter), lines, index, path):
                return delimiter, index + 1, next(_rows([bare], 0, delimiter, path))[1]
        for delimiter in () if _COMMENT.match(line.lstrip()) else DELIMITERS:
            cells = [cell for cell in _split(line, delimiter) if cell]
            numeric = sum(bool(_NUMBER.fullmatch(cell.replace(",", "."))) for cell in cells)
            # A title may hold a number or two among its words, but a damaged row must not pass for one.
            if (
                numeric >= 3
                or 2 * numeric > len(cells) > 1
                or (numeric and len(cells) == 3 and delimiter != " ")
            ):
                return delimiter, index, []
    return ",", len(lines), []


def _columns(cells: list[str], lines: list[str], index: int, path: PathLike) -> list[int]:
    """Return the columns of x, y and z, or none if these cells are no header."""
    axes = [(m[1].lower(), m[2], column) for column, cell in enumerate(cells) if (m := _AXIS.fullmatch(cell))]
    if {axis for axis, _, _ in axes} != set("xyz"):
        return []
    if len(axes) > 3:
        raise line_error(path, index + 1, "more than one column is named x, y or z", lines[index])
    for _, unit, _ in axes:
        if unit and not _ANGSTROM.fullmatch(unit):
            raise line_error(path, index + 1, f"coordinates must be in Å, not {unit}", lines[index])
    return [column for _, _, column in sorted(axes)]


def _rows(lines: list[str], start: int, delimiter: str, path: PathLike) -> Iterator[Row]:
    """Yield the index of each row's first line and its cells, but for empty rows and comments."""
    texts = ("" if _COMMENT.match(line.lstrip()) else line for line in lines[start:])
    if delimiter == " ":
        texts = (" ".join(text.split()) for text in texts)
    reader = csv.reader(texts, delimiter=delimiter, skipinitialspace=True, strict=True)
    index = start
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                yield index, cells
            index = start + reader.line_num
    except csv.Error as problem:
        raise line_error(path, index + 1, f"cannot split the row ({problem})", lines[index]) from None


def _numbers(rows: list[Row], delimiter: str, lines: list[str], path: PathLike) -> npt.NDArray[np.float64]:
    """Convert cells with a decimal point, or with a decimal comma where it cannot be a thousands mark."""
    commas = [(index, cell) for index, cells in rows for cell in cells if "," in cell]
    has_points = any("." in cell for _, cells in rows for cell in cells)
    if commas and (has_points or delimiter != ";" and all(_GROUPED.fullmatch(cell) for _, cell in commas)):
        index, cell = commas[0]
        cause = f"the comma in {cell} may mark decimals or thousands; write every number like 1234.5"
        raise line_error(path, index + 1, cause, lines[index])
    points = np.array([[_number(cell) for cell in cells] for _, cells in rows])
    for row, column in np.argwhere(~np.isfinite(points))[:1]:
        index, cells = rows[row]
        cause = f"{'xyz'[column]} is {'not a finite number' if cells[column] else 'missing'}"
        raise line_error(path, index + 1, cause, lines[index])
    return points


def _number(cell: str) -> float:
    text = cell.replace(",", ".")
    return float(text) if _NUMBER.fullmatch(text) else np.nan
