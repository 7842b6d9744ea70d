"""Read points from a table of x, y and z, as a program writes it or a spreadsheet saves it."""

import csv
import re
from collections.abc import Iterator

import numpy as np
import numpy.typing as npt

from egr_fem.io.formats.text import NUMBER, PathLike, line_error, read_lines
from egr_fem.runtime.errors import InputError

DELIMITERS = ("\t", ";", "|", ",", " ")
"""The delimiters, in the order in which they are tried. Commas and spaces may also occur within cells."""

_NUMBER = re.compile(NUMBER, re.ASCII)
_AXIS = re.compile(r"([xyz])(?:[\s_(\[/]+([^\W\d_]+)\s*[)\]]?)?", re.IGNORECASE)
_ANGSTROM = re.compile(r"a|å|ang|[aå]ngstr[oö]e?ms?|coord|coordinate|pos|position", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
# A line that starts with # is a comment, unless that is a spreadsheet's error value such as #DIV/0!.
_COMMENT = re.compile(r"#(?!N/A|[A-Z]+(?:/0)?[!?]|#*\s*[,;\t|]\s*[-+.\d])")
_TOTAL = re.compile(r"(?:grand |sub)?total:?|sum:?", re.IGNORECASE)

type Row = tuple[int, list[str]]
"""The index of the line on which a row starts, and the row's cells."""


def read_points(path: PathLike) -> npt.NDArray[np.float64]:
    """Return points, (n, 3) in Å, from the columns headed x, y and z, or from three columns with no header.

    Args:
        path: The file, which may be compressed.

    Raises:
        InputError: If a row cannot be read, or can be read in two ways. The message names the line.
    """
    lines = read_lines(path)
    delimiter, start, header = _find_table(lines, path)
    columns = _columns(header, lines, start - 1, path) or [0, 1, 2]
    width = len(header) or 3
    rows = []
    for index, cells in _rows(lines, start, delimiter, path):
        if any(cells[width:]) or len(cells) <= max(columns):
            expected = f"the header's {width} cells" if header else "x, y and z alone, or a header"
            raise line_error(path, index + 1, f"expected {expected}", lines[index])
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
        # NumPy writes its header as a comment.
        bare = line.lstrip("# ")
        for delimiter in DELIMITERS:
            if _columns(_split(bare, delimiter), lines, index, path):
                _, header = next(_rows([bare], 0, delimiter, path))
                return delimiter, index + 1, header
        if _COMMENT.match(line.lstrip()):
            continue
        for delimiter in DELIMITERS:
            if _is_data(line, delimiter):
                return delimiter, index, []
    return ",", len(lines), []


def _is_data(line: str, delimiter: str) -> bool:
    """Tell a row of data, even a damaged one, from a title, which may hold a number or two."""
    cells = [cell for cell in _split(line, delimiter) if cell]
    numeric = sum(bool(_NUMBER.fullmatch(cell.replace(",", "."))) for cell in cells)
    mostly_numbers = len(cells) > 1 and 2 * numeric > len(cells)
    damaged_triple = numeric > 0 and len(cells) == 3 and delimiter != " "
    return numeric >= 3 or mostly_numbers or damaged_triple


def _columns(cells: list[str], lines: list[str], index: int, path: PathLike) -> list[int]:
    """Return the indices of the columns x, y and z, or an empty list if these cells are not a header."""
    axes = []
    for column, cell in enumerate(cells):
        if match := _AXIS.fullmatch(cell):
            axis, unit = match.groups()
            axes.append((axis.lower(), unit, column))
    if {axis for axis, _, _ in axes} != set("xyz"):
        return []
    if len(axes) > 3:
        raise line_error(path, index + 1, "more than one column is named x, y or z", lines[index])
    for _, unit, _ in axes:
        if unit and not _ANGSTROM.fullmatch(unit):
            raise line_error(path, index + 1, f"coordinates must be in Å, not {unit}", lines[index])
    return [column for _, _, column in sorted(axes)]


def _rows(lines: list[str], start: int, delimiter: str, path: PathLike) -> Iterator[Row]:
    """Yield the rows from the line `start` on, and skip empty rows and comments."""
    # Comments are blanked and not dropped, so that the reader's count of lines stays right.
    texts = ("" if _COMMENT.match(line.lstrip()) else line for line in lines[start:])
    if delimiter == " ":
        texts = (" ".join(text.split()) for text in texts)
    reader = csv.reader(texts, delimiter=delimiter, skipinitialspace=True, strict=True)
    index = start
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells):
                yield index, cells
            index = start + reader.line_num
    except csv.Error as problem:
        raise line_error(path, index + 1, f"cannot split the row ({problem})", lines[index]) from None


def _numbers(rows: list[Row], delimiter: str, lines: list[str], path: PathLike) -> npt.NDArray[np.float64]:
    """Convert cells with a decimal point, or with a decimal comma where it cannot be a thousands mark."""
    commas = [(index, cell) for index, cells in rows for cell in cells if "," in cell]
    has_points = any("." in cell for _, cells in rows for cell in cells)
    # Spreadsheets separate by semicolons where the comma marks decimals.
    may_be_thousands = delimiter != ";" and all(_GROUPED.fullmatch(cell) for _, cell in commas)
    if commas and (has_points or may_be_thousands):
        index, cell = commas[0]
        cause = f"the comma in {cell} may mark decimals or thousands; write every number like 1234.5"
        raise line_error(path, index + 1, cause, lines[index])
    points = np.array([[_number(cell) for cell in cells] for _, cells in rows])
    faulty = np.argwhere(~np.isfinite(points))
    if len(faulty):
        row, column = faulty[0]
        index, cells = rows[row]
        fault = "not a finite number" if cells[column] else "missing"
        raise line_error(path, index + 1, f"{'xyz'[column]} is {fault}", lines[index])
    return points


def _number(cell: str) -> float:
    text = cell.replace(",", ".")
    return float(text) if _NUMBER.fullmatch(text) else np.nan
