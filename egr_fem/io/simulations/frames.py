"""The frames of coordinate files and trajectories, read one at a time."""

import re
import shutil
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from MDAnalysis.coordinates.core import get_reader_for
from scipy.io import netcdf_file

from egr_fem.io.formats.text import read_lines
from egr_fem.io.simulations.mdanalysis import first_bytes, plain_copy, reading, suffix_of
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.errors import InputError

TEXT_FORMATS = {"gro": "GRO", "pdb": "PDB", "ent": "PDB", "pqr": "PQR", "mdcrd": "TRJ", "trj": "TRJ"}
BINARY_FORMATS = {"xtc": "XTC", "trr": "TRR", "dcd": "DCD", "tpr": "TPR", "coor": "NAMDBIN"}
AMBER_SUFFIXES = ("rst7", "rst", "restrt", "inpcrd", "crd", "cor", "ncrst", "nc", "ncdf", "netcdf")
"""These are used for several formats each, so the content decides."""

RESTART_WIDTH = 12
"""Of a number in Amber's restart files."""

MOST_CUT_RECORDS = 100
"""The header of a NetCDF file is as long as at most this many of its frames."""


class Frame(NamedTuple):
    """Positions (n, 3) in Å, the box's lengths and angles if there is one, and the time in ps."""

    positions: Floats
    dimensions: Floats | None
    time: float


class Frames:
    """The frames of files in turn, each of which must have `count` atoms. `scratch` takes copies of files.

    Attributes:
        warnings: Of files that end within a frame.
    """

    def __init__(self, paths: Sequence[Path], count: int, scratch: Path) -> None:
        self.warnings: list[str] = []
        self._files: list[tuple[Path, Any, int]] = []
        for path in paths:
            with reading(str(path)):
                source, whole, cut = _open(path, count, scratch)
            if not whole:
                raise InputError(f"{path} holds no whole frame")
            if cut:
                self.warnings.append(f"{path} is cut off within a frame; the {whole} before it are read")
            self._files.append((path, source, whole))

    def __len__(self) -> int:
        return sum(whole for _, _, whole in self._files)

    def __getitem__(self, index: int) -> Frame:
        for path, source, whole in self._files:
            if index < whole:
                with reading(f"this frame of {path}"):
                    return _frame(source[index])
            index -= whole
        raise IndexError(index)

    def close(self) -> None:
        """Close the files."""
        for _, source, _ in self._files:
            if hasattr(source, "close"):
                source.close()


def _frame(step: Any) -> Frame:
    if isinstance(step, Frame):
        return step
    dimensions = None if step.dimensions is None else step.dimensions.astype(float)
    return Frame(step.positions.astype(float), dimensions, float(step.time))


def _open(path: Path, count: int, scratch: Path) -> tuple[Any, int, bool]:
    """Return what gives a file's frames by index, how many of them are whole, and whether more follows."""
    suffix = suffix_of(path)
    start = first_bytes(path)
    if suffix not in (*TEXT_FORMATS, *BINARY_FORMATS, *AMBER_SUFFIXES):
        known = ", ".join(sorted({*TEXT_FORMATS, *BINARY_FORMATS, *AMBER_SUFFIXES}))
        raise InputError(f"cannot tell the format of {path} by its name; coordinates are read from {known}")
    source: Any
    cut = False
    if start.startswith(b"CDF") and b"AMBERRESTART" in start:
        source = [_netcdf_restart(path)]
    elif start.startswith(b"CDF"):
        source, cut = _netcdf(path, scratch)
    elif suffix in BINARY_FORMATS:
        source = get_reader_for(str(path), BINARY_FORMATS[suffix])(str(path))
        cut = suffix == "dcd" and _dcd_is_cut(source._file, path)
    else:
        source = _text(plain_copy(path, scratch), TEXT_FORMATS.get(suffix), count)
    found = len(source[0].positions)
    if found != count:
        raise InputError(
            f"the coordinates do not match the topology: {path} has {found:,} atoms, not {count:,}"
        )
    whole = len(source)
    try:
        source[whole - 1]
    except (OSError, EOFError, ValueError, StopIteration):
        return source, whole - 1, True
    return source, whole, cut


def _text(path: Path, kind: str | None, count: int) -> Any:
    if kind is None:
        title, second = (first_bytes(path).split(b"\n") + [b""])[:2]
        charmm = title.startswith(b"*") and suffix_of(path) in ("crd", "cor")
        if not charmm and re.fullmatch(rb"\s*\d+(\s+\S+){0,2}\s*", second):
            return [_restart(path)]
        kind = "CRD" if charmm else "TRJ"
    return get_reader_for(str(path), kind)(str(path), n_atoms=count if kind == "TRJ" else None)


def _restart(path: Path) -> Frame:
    """Read Amber's text format, whose box MDAnalysis passes over. Velocities may stand before the box."""
    _, header, *lines = read_lines(path)
    count, *rest = header.split()
    size = 3 * int(count)
    words = [
        line[k : k + RESTART_WIDTH] for line in lines for k in range(0, len(line.rstrip()), RESTART_WIDTH)
    ]
    numbers = np.array(words, float)
    if len(numbers) - size not in (0, 3, 6, size, size + 3, size + 6) or len(words[-1]) < RESTART_WIDTH:
        raise ValueError(f"it has {len(numbers):,} numbers for {int(count):,} atoms")
    box = numbers[2 * size :] if len(numbers) >= 2 * size else numbers[size:]
    dimensions = np.r_[box, 90, 90, 90][:6] if len(box) else None
    return Frame(numbers[:size].reshape(-1, 3), dimensions, float(rest[0]) if rest else 0.0)


def _netcdf_restart(path: Path) -> Frame:
    with netcdf_file(path, mmap=False) as file:
        arrays = {name: variable.data for name, variable in file.variables.items()}
    dimensions = np.r_[arrays["cell_lengths"], arrays["cell_angles"]] if "cell_lengths" in arrays else None
    return Frame(arrays["coordinates"].astype(float), dimensions, float(np.sum(arrays.get("time", 0.0))))


def _netcdf(path: Path, scratch: Path) -> tuple[Any, bool]:
    """Open a trajectory; if its header promises more frames than it holds, open a copy that does not."""
    reader = get_reader_for(str(path), "NCDF")
    try:
        return reader(str(path)), False
    except ValueError:
        copy = shutil.copyfile(path, scratch / f"{len(list(scratch.iterdir()))}.nc")

    def promise(frames: int) -> str:
        with open(copy, "r+b") as file:
            file.seek(4)
            file.write(struct.pack(">i", frames))
        return str(copy)

    with netcdf_file(promise(1), mmap=False) as file:
        most = path.stat().st_size // file._recsize
    for frames in range(most, max(most - MOST_CUT_RECORDS, 1), -1):
        try:
            return reader(promise(frames)), True
        except ValueError:
            continue
    return reader(promise(1)), True


def _dcd_is_cut(file: Any, path: Path) -> bool:
    return bool((path.stat().st_size - file._header_size - file._firstframesize) % file._framesize)
