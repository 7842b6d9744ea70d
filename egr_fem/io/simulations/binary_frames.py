"""Coordinates in binary files: xtc, trr, DCD, Amber's NetCDF, NAMD's coor, and tpr.

MDAnalysis's low-level classes decode the first three. Its readers are not used, because they guess at DCD
cells, and keep index files beside xtc and trr files, which a killed run can leave half written.
"""

import math
import struct
import warnings
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from MDAnalysis.lib.formats.libdcd import DCDFile
from MDAnalysis.lib.formats.libmdaxdr import TRRFile, XTCFile
from scipy.io import netcdf_file

from egr_fem.io.simulations.boxes import Frame, box_from, real_boxes, upright
from egr_fem.io.simulations.tpr import read_tpr
from egr_fem.model.units import NANOMETRE
from egr_fem.runtime.arrays import Floats

AKMA_TIME = 0.04888821
"""The number of ps in CHARMM's unit of time."""

NAMD_VERSION = 24
"""NAMD, VMD, OpenMM and LAMMPS all write this as the CHARMM version of their DCD files."""

FIRST_SHAPE_VERSION = 22
"""From this version on, CHARMM stores a cell as a symmetric matrix instead of lengths and angles."""

_TRR_HEADER = struct.Struct(">32xi16xi")
"""This picks the sizes of the box and of the positions out of the header of a trr frame."""


class OneFrame:
    """A file that holds one `frame`, with the interface of the other classes here."""

    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        self.count = len(frame.positions)
        self.is_cut = False

    def __len__(self) -> int:
        return 1

    def __getitem__(self, index: int) -> Frame:
        return self._frame

    def close(self) -> None:
        """Do nothing, since the file is closed already."""


def tpr_frame(path: Path) -> OneFrame:
    """Return the starting positions in a tpr file."""
    _, positions, box = read_tpr(path)
    if positions is None:
        raise ValueError("it holds no positions; give them with --coordinates")
    return OneFrame(Frame(positions, real_boxes(box)))


def namd_frame(path: Path) -> OneFrame:
    """Return NAMD's binary coordinates: the number of atoms, and three doubles for each."""
    content = path.read_bytes()
    for order in "<>":
        if len(content) == 4 + 24 * struct.unpack_from(f"{order}i", content)[0]:
            return OneFrame(
                Frame(np.frombuffer(content, f"{order}f8", offset=4).reshape(-1, 3).astype(float))
            )
    raise ValueError("its size does not match the number of atoms at its start; is it cut short?")


class XdrFrames:
    """The frames of an xtc or trr file. Frames that hold only velocities or forces are skipped."""

    def __init__(self, path: Path, is_trr: bool) -> None:
        self._file = (TRRFile if is_trr else XTCFile)(str(path))
        self.count: int = self._file.n_atoms
        total = len(self._file)
        try:
            self._file.seek(total - 1)
            self._file.read()
            self.is_cut: bool = self._file._bytes_tell() < path.stat().st_size
        except (OSError, EOFError, StopIteration):
            total = max(total - 1, 0)
            self.is_cut = True
        sizes = np.ones((total, 2), int)
        if is_trr:
            with open(path, "rb") as file:
                for frame, offset in enumerate(self._file.offsets[:total]):
                    file.seek(offset)
                    sizes[frame] = _TRR_HEADER.unpack(file.read(_TRR_HEADER.size))
        self._has_box = sizes[:, 0] > 0
        self._frames = np.flatnonzero(sizes[:, 1])
        if total and not len(self._frames):
            raise ValueError(f"its {total} frames hold only velocities or forces, and no positions")

    def __len__(self) -> int:
        return len(self._frames)

    def __getitem__(self, index: int) -> Frame:
        self._file.seek(self._frames[index])
        step = self._file.read()
        boxes = real_boxes(NANOMETRE * step.box.astype(float)) if self._has_box[self._frames[index]] else ()
        return Frame(NANOMETRE * step.x.astype(float), boxes, float(step.time))

    def close(self) -> None:
        """Close the file."""
        self._file.close()


class DcdFrames:
    """The frames of a DCD file whose first bytes are `start`."""

    def __init__(self, path: Path, start: bytes) -> None:
        if start[4:8] != b"CORD":
            raise ValueError(
                "DCD files with 8-byte record markers are not read; convert it with cpptraj or catdcd"
            )
        self._file = file = DCDFile(str(path))
        self._version = int.from_bytes(start[84:88], "little" if start[0] else "big")
        header = file.header
        self._is_cpptraj = header["remarks"].lower().startswith("cpptraj")
        self._step = header["delta"] * AKMA_TIME
        self._first_step, self._interval = header["istart"], header["nsavc"]
        # Unless it is told the times, cpptraj writes a placeholder: a frame at every step, from step 1.
        if self._step * self._interval <= 0 or (self._is_cpptraj and self._first_step == self._interval == 1):
            self._step = math.nan
        self.count: int = header["natoms"]
        self.is_cut = bool((path.stat().st_size - file._header_size - file._firstframesize) % file._framesize)
        self._total = len(file) if path.stat().st_size >= file._header_size + file._firstframesize else 0
        if self._total:
            file.read()  # Only the first frame holds the positions of fixed atoms.

    def __len__(self) -> int:
        return self._total

    def __getitem__(self, index: int) -> Frame:
        self._file.seek(index)
        step = self._file.read()
        boxes = dcd_boxes(np.array(step.unitcell), self._version, self._is_cpptraj)
        return Frame(step.xyz.astype(float), boxes, (self._first_step + index * self._interval) * self._step)

    def close(self) -> None:
        """Close the file."""
        self._file.close()


def dcd_boxes(cell: Floats, version: int, is_cpptraj: bool) -> tuple[Floats, ...]:
    """Return the boxes that the six numbers of a DCD `cell` may mean, the likeliest first.

    NAMD writes (a, γ, b, β, α, c), with the angles as cosines or in degrees. CHARMM writes the lower triangle
    of a symmetric matrix of box vectors, and its versions before 22 wrote (a, b, c, α, β, γ). cpptraj writes
    any of these, and its older releases wrote the symmetric matrix without rotating the atoms to match.
    """
    lengths, angles = cell[[0, 2, 5]], cell[[4, 3, 1]]
    symmetric = cell[[[0, 1, 3], [1, 2, 4], [3, 4, 5]]]
    is_definite = np.isfinite(cell).all() and np.linalg.eigvalsh(symmetric).min() > 0
    matrices = real_boxes(symmetric, upright(symmetric)) if is_definite else ()
    is_charmm = version >= FIRST_SHAPE_VERSION and version != NAMD_VERSION
    if np.abs(angles).max() <= 1:
        by_cosines = real_boxes(box_from(lengths, np.degrees(np.arccos(angles))))
        return matrices + by_cosines if is_charmm and not is_cpptraj else by_cosines
    by_degrees = real_boxes(box_from(lengths, angles))
    if version < FIRST_SHAPE_VERSION:
        return real_boxes(box_from(cell[:3], cell[3:])) or by_degrees
    return (matrices or by_degrees) if is_charmm else (by_degrees or matrices)


class NetcdfFrames:
    """The frames of an Amber trajectory or restart in NetCDF (classic or HDF5), or of MDTraj's HDF5."""

    def __init__(self, path: Path, start: bytes) -> None:
        self.is_cut = False
        self._path = path
        self._size = path.stat().st_size
        self._file: Any
        if start.startswith(b"CDF"):
            self._file, self.is_cut = _open_classic(path, start)
        else:
            self._file = h5py.File(path, "r", locking=False)
        if "coordinates" not in self._variables():
            names = ", ".join(self._variables())
            self.close()
            raise ValueError(f"it has no variable named coordinates, only {names}")
        *self._frame_axis, self.count, _ = self._variables()["coordinates"].shape

    def __len__(self) -> int:
        return int(self._frame_axis[0]) if self._frame_axis else 1

    def __getitem__(self, index: int) -> Frame:
        # The file is mapped into memory, where reading beyond its end would kill the process.
        if self._path.stat().st_size < self._size:
            raise ValueError("the file has become shorter since it was opened")
        values = {
            name: self._value(name, index)
            for name in ("coordinates", "cell_lengths", "cell_angles", "time")
            if name in self._variables()
        }
        has_box = "cell_lengths" in values and "cell_angles" in values
        boxes = real_boxes(box_from(values["cell_lengths"], values["cell_angles"])) if has_box else ()
        return Frame(values["coordinates"], boxes, float(np.sum(values.get("time", math.nan))))

    def close(self) -> None:
        """Close the file."""
        self._file.close()

    def _variables(self) -> Any:
        return self._file if isinstance(self._file, h5py.File) else self._file.variables

    def _value(self, name: str, index: int) -> Floats:
        variable = self._variables()[name]
        is_hdf5 = isinstance(variable, h5py.Dataset)
        stored = (variable if is_hdf5 else variable.data)[index if self._frame_axis else ()]
        attributes = variable.attrs if is_hdf5 else vars(variable)
        scale = np.asarray(attributes.get("scale_factor", 1)).item()
        if "nanometer" in str(attributes.get("units", "")):  # MDTraj's HDF5 files have Amber's names, but nm.
            scale *= NANOMETRE
        # NetCDF fills what was never written with 9.97e36.
        return np.where(np.abs(stored) < 1e36, np.array(stored, float) * scale, math.nan)


class _FirstRecords(netcdf_file):
    """SciPy's reader, limited to the first `records` frames of a file whatever its header announces."""

    def __init__(self, path: Path, records: int) -> None:
        self.__dict__["_limit"] = records
        super().__init__(path)

    def _read_numrecs(self) -> None:
        self._unpack_int()
        self.__dict__["_recs"] = self._limit

    def __del__(self) -> None:
        # After a failure to open, SciPy would warn that the traceback still refers to the mapped file.
        with warnings.catch_warnings(action="ignore"):
            self.close()


def _open_classic(path: Path, start: bytes) -> tuple[Any, bool]:
    """Open the frames of a classic NetCDF file that are whole, and tell whether it announces more."""
    if start[3] > 2:
        raise ValueError("NetCDF's CDF-5 format is not read; convert it with `nccopy -k nc6`")
    announced = int.from_bytes(start[4:8])
    try:
        with _FirstRecords(path, 0) as header:
            most = min(announced, path.stat().st_size // max(header._recsize, 1))
    except (ValueError, IndexError):
        raise ValueError("the file ends within its header or its one frame, so it is cut short") from None
    for records in range(most, 0, -1):
        try:
            return _FirstRecords(path, records), records < announced
        except ValueError:
            continue
    return _FirstRecords(path, 0), announced > 0
