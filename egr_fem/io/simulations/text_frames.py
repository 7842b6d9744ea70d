"""Coordinates in text files: Amber's restart and mdcrd, CHARMM's crd, gro, PDB and PQR.

A file is indexed once, and each frame is parsed when it is asked for.
"""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import IO

import numpy as np

from egr_fem.io.formats.pqr import position_in
from egr_fem.io.formats.text import NUMBER
from egr_fem.io.simulations.boxes import Angles, Frame, box_from, real_boxes
from egr_fem.io.simulations.files import numbers_in
from egr_fem.model.units import NANOMETRE
from egr_fem.runtime.arrays import Floats

RIGHT_ANGLES = (90.0, 90.0, 90.0)

_MDCRD_FIELD = 8, 3
_RESTART_FIELD = 12, 7
_GRO_BOX_FIELD = 10, 5
"""Each of these is the width of a number's field, and its decimals."""

_MDCRD_COLUMNS = 10
_PDB_Z_END = 54  # A PDB record that is shorter than this lacks a part of its coordinates.
_REPLICA_HEADERS = (b"REMD", b"HREMD", b"RXSGLD")
_DECIMAL = re.compile(r"-?\d*\.\d+")
_COORDINATE = re.compile(r"-?\d*\.\d+(?:[eE][-+]?\d+)?|\*{6,}|(?<= )-?(?i:nan)\b")
# A character beyond ASCII before a number may be a minus sign. `open_text` turns such characters into "?".
_UNKNOWN_SIGN = re.compile(r"[?\x80-\xff]\d*\.\d")
_ATOM_RECORDS = (b"ATOM", b"HETATM")


class TextFrames:
    """The frames of an open text `file`, which this object then owns.

    Attributes:
        count: The number of atoms in the first frame.
        is_cut: Whether the file ends within a further frame.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self.count = 0
        self.is_cut = False
        self._file = file
        self._spans: list[tuple[int, int]] = []

    def __len__(self) -> int:
        return len(self._spans)

    def __getitem__(self, index: int) -> Frame:
        start, end = self._spans[index]
        self._file.seek(start)
        content = self._file.read(end - start)
        if len(content) < end - start:
            raise ValueError("the file has become shorter since it was opened")
        return self._parse(content.decode("latin-1").replace("\r", "").rstrip("\n").split("\n"), index)

    def close(self) -> None:
        """Close the file."""
        self._file.close()

    def _parse(self, lines: list[str], index: int) -> Frame:
        raise NotImplementedError

    def _lines(self) -> Iterator[tuple[bytes, int]]:
        """Yield each line from the start of the file, with the offset at which it ends."""
        self._file.seek(0)
        offset = 0
        for line in self._file:
            offset += len(line)
            yield line, offset


class GroFrames(TextFrames):
    """A gro file. Each frame is a title, the number of atoms, a line for each atom, and the box, in nm."""

    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file)
        lines = self._lines()
        start = 0
        while header := [line for line, _ in islice(lines, 2)]:
            if not b"".join(header).strip():
                break
            count = header[-1].strip()
            if len(header) == 2 and not count.isdigit():
                raise ValueError(f"{count[:40].decode('latin-1')!r} stands where the number of atoms should")
            body = list(islice(lines, int(count) + 1)) if len(header) == 2 else []
            if not body or len(body) <= int(count) or not _is_whole(body[-1][0], _GRO_BOX_FIELD):
                self.is_cut = True
                break
            self.count = self.count or int(count)
            self._spans.append((start, body[-1][1]))
            start = body[-1][1]

    def _parse(self, lines: list[str], index: int) -> Frame:
        title, _, *atoms, last = lines
        # The fields are as wide as the distance between their decimal points, and have five fewer decimals.
        points = [found.start() for found in re.finditer(r"\.", atoms[0][20:])]
        width = points[1] - points[0] if len(points) > 1 else 8
        numbers = numbers_in(last, *_GRO_BOX_FIELD)
        if len(numbers) not in (3, 9):
            raise ValueError(f"a box needs three or nine numbers: {last.strip()!r}")
        box = np.zeros((3, 3))
        # The diagonal comes first, and then the other components vector by vector.
        box.flat[[0, 4, 8, 1, 2, 3, 5, 6, 7][: len(numbers)]] = numbers
        positions = _positions(atoms, start=20, width=width, decimals=width - 5)
        return Frame(NANOMETRE * positions, real_boxes(NANOMETRE * box), _time_in(title))


class PdbFrames(TextFrames):
    """A PDB or PQR file. A frame ends at ENDMDL, END or MODEL, and a CRYST1 record holds until the next.

    Args:
        file: The open file.
        is_pqr: Whether it is a PQR file, whose coordinates need have neither columns nor decimal points.
    """

    def __init__(self, file: IO[bytes], *, is_pqr: bool) -> None:
        super().__init__(file)
        self._is_pqr = is_pqr
        self._cells: list[bytes] = []
        cell = line = b""
        start = atoms = end = 0
        for line, end in self._lines():
            record = line.lstrip().upper()
            if record.startswith(_ATOM_RECORDS):
                atoms += 1
            elif record.startswith(b"CRYST1"):
                cell = line
            elif atoms and record.startswith((b"END", b"MODEL")):
                self._add(start, end, atoms, cell)
                start = end
                atoms = 0
        ends_within_atom = (
            line.startswith(_ATOM_RECORDS) and len(line) < _PDB_Z_END and not line.endswith(b"\n")
        )
        self.is_cut = atoms > 0 and (atoms < self.count or ends_within_atom)
        if atoms and not self.is_cut:
            self._add(start, end, atoms, cell)

    def _add(self, start: int, end: int, atoms: int, cell: bytes) -> None:
        self.count = self.count or atoms
        self._spans.append((start, end))
        self._cells.append(cell)

    def _parse(self, lines: list[str], index: int) -> Frame:
        atoms = [line for line in lines if line.lstrip().upper().startswith(("ATOM", "HETATM"))]
        cell = np.array(_DECIMAL.findall(self._cells[index].decode("latin-1"))[:6], float)
        boxes = real_boxes(box_from(cell[:3], cell[3:])) if len(cell) == 6 else ()
        title = " ".join(line for line in lines if line.startswith("TITLE"))
        if self._is_pqr and all(texts := [position_in(line) for line in atoms]):
            return Frame(np.array(texts, float), boxes, _time_in(title))
        return Frame(_positions(atoms, start=30, width=8, decimals=3), boxes, _time_in(title))


class CharmmFrames(TextFrames):
    """CHARMM's crd file. Its one frame follows a title, whose lines start with *, and the number of atoms."""

    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file)
        lines = [(line, end) for line, end in self._lines() if line.lstrip()[:1] not in (b"", b"*")]
        if len(lines) > 1:
            (header, start), (last, end) = lines[0], lines[-1]
            # CHARMM reads to the end of the file if the number of atoms is zero.
            self.count = int(header.split()[0]) or len(lines) - 1
            self.is_cut = len(lines) <= self.count or len(_DECIMAL.findall(last.decode("latin-1"))) < 3
            self._spans = [] if self.is_cut else [(start, end)]

    def _parse(self, lines: list[str], index: int) -> Frame:
        atoms = [line for line in lines if line.strip()][: self.count]
        return Frame(_positions(atoms, start=20, width=10, decimals=5))


class RestartFrames(TextFrames):
    """Amber's restart file. It has a title, the count and time, positions, and perhaps velocities and a box.

    Args:
        file: The open file.
        box_angles: The topology's angles, for a box of which the file gives only the lengths.
    """

    def __init__(self, file: IO[bytes], box_angles: Sequence[Angles]) -> None:
        super().__init__(file)
        self._box_angles = box_angles
        lines = list(self._lines())
        self.count = int(lines[1][0].split()[0])
        self._spans = [(lines[0][1], lines[-1][1])]
        self.is_cut = not _is_whole(lines[-1][0], _RESTART_FIELD)
        if self.is_cut:
            self._spans = []

    def _parse(self, lines: list[str], index: int) -> Frame:
        size = 3 * self.count
        numbers = numbers_in("\n".join(lines[1:]), *_RESTART_FIELD)
        if len(numbers) - size not in (0, 3, 6, size, size + 3, size + 6):
            raise ValueError(f"it has {len(numbers):,} numbers for {self.count:,} atoms; is it cut short?")
        cell = numbers[2 * size :] if len(numbers) >= 2 * size else numbers[size:]
        _, time, *_ = *lines[0].split(), math.nan
        return Frame(numbers[:size].reshape(-1, 3), _amber_boxes(cell, self._box_angles), float(time))


class MdcrdFrames(TextFrames):
    """Amber's mdcrd file. After one title, each frame has ten numbers a line, and perhaps a line for the box.

    Args:
        file: The open file.
        counts: The numbers of atoms that a frame may have, since the file does not say.
        box_angles: The topology's angles, since the file gives only the box's lengths.
    """

    def __init__(self, file: IO[bytes], counts: Sequence[int], box_angles: Sequence[Angles]) -> None:
        super().__init__(file)
        self._box_angles = box_angles
        head = islice(self._number_lines(), 3 * max(counts) // _MDCRD_COLUMNS + 3)
        sizes = [len(numbers_in(line.decode("latin-1"), *_MDCRD_FIELD)) for line, _ in head]
        layouts = {count: _mdcrd_lines(sizes, count, bool(box_angles)) for count in counts}
        layouts = {count: lines for count, lines in layouts.items() if lines}
        if not layouts:
            wanted = " or ".join(f"{count:,}" for count in dict.fromkeys(counts))
            raise ValueError(
                f"its lines do not make up a frame of {wanted} atoms; "
                "it belongs to another topology, needs --subset, or is cut short"
            )
        # Two layouts fit only if all lines are full, and then the number of lines may decide.
        total = sum(1 for _ in self._number_lines()) if len(layouts) > 1 else 0
        self.count = min(layouts, key=lambda count: total % layouts[count] != 0)
        self._index(layouts[self.count], sizes[layouts[self.count] - 1])

    def _number_lines(self) -> Iterator[tuple[bytes, int]]:
        lines = islice(self._lines(), 1, None)
        return ((line, end) for line, end in lines if line.strip() and not line.startswith(_REPLICA_HEADERS))

    def _index(self, lines_per_frame: int, last_size: int) -> None:
        start = next(self._lines())[1]
        for number, (line, end) in enumerate(self._number_lines(), 1):
            is_last = number % lines_per_frame == 0
            self.is_cut = not (is_last and (line.endswith(b"\n") or _is_whole(line, _MDCRD_FIELD, last_size)))
            if not self.is_cut:
                self._spans.append((start, end))
                start = end

    def _parse(self, lines: list[str], index: int) -> Frame:
        text = "\n".join(line for line in lines if not line.encode("latin-1").startswith(_REPLICA_HEADERS))
        numbers = numbers_in(text, *_MDCRD_FIELD)
        size = 3 * self.count
        if len(numbers) - size not in (0, 3, 6):
            raise ValueError(f"it has {len(numbers):,} numbers for {self.count:,} atoms")
        return Frame(numbers[:size].reshape(-1, 3), _amber_boxes(numbers[size:], self._box_angles))


def _mdcrd_lines(sizes: list[int], count: int, is_periodic: bool) -> int:
    """Return the lines in a frame of `count` atoms, or 0 if the `sizes` of the first lines rule that out."""
    full, rest = divmod(3 * count, _MDCRD_COLUMNS)
    expected = [_MDCRD_COLUMNS] * full + [rest] * bool(rest)
    if sizes[: len(expected)] != expected:
        return 0
    following = sizes[len(expected) : len(expected) + 1]
    # With one or two atoms, a line of positions looks like a box, so the topology must tell.
    has_box = following in ([3], [6]) and (is_periodic or following != expected)
    return len(expected) + has_box


def _amber_boxes(cell: Floats, box_angles: Sequence[Angles]) -> tuple[Floats, ...]:
    """Return the boxes for no numbers, for three lengths, or for three lengths and three angles."""
    if not len(cell):
        return ()
    choices = [cell[3:]] if len(cell) == 6 else box_angles or [RIGHT_ANGLES]
    return real_boxes(*(box_from(cell[:3], angles) for angles in choices))


def _is_whole(line: bytes, field: tuple[int, int], least: int = 3) -> bool:
    """Tell whether a file's last line is complete: it has its line break, or `least` uncut numbers."""
    if line.endswith(b"\n") or not line.strip():
        return True
    decimals = [len(part) for part in re.findall(rb"\.(\d*)", line)]
    return (
        len(decimals) >= least and decimals[-1] >= min(decimals[0], field[1]) and line.rstrip()[-1:].isdigit()
    )


def _positions(lines: list[str], start: int, width: int, decimals: int) -> Floats:
    """Return the positions (n, 3) in three fixed fields of each line, or else its first three decimals."""
    end = start + 3 * width
    fields = []
    for line in lines:
        if line[start + width - decimals - 1 : end : width] == "..." and len(line) >= end:
            fields.append([line[k : k + width] for k in range(start, end, width)])
        elif len(found := _COORDINATE.findall(line)) >= 3 and not _UNKNOWN_SIGN.search(line):
            fields.append(["nan" if "*" in word else word for word in found[:3]])
        else:
            raise ValueError(f"an atom needs three coordinates: {line.strip()!r}")
    return np.array(fields, float)


def _time_in(title: str) -> float:
    """Return the time in ps that GROMACS writes into a title, or NaN."""
    found = re.search(rf"\bt=\s*({NUMBER})", title)
    return float(found[1]) if found else math.nan
