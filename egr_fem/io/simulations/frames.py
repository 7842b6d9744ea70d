"""The frames of coordinate files and trajectories, read one at a time and matched to a topology's atoms."""

import re
import struct
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Protocol

import numpy as np

from egr_fem.io.formats.text import is_compressed
from egr_fem.io.simulations import binary_frames, text_frames
from egr_fem.io.simulations.boxes import Frame
from egr_fem.io.simulations.files import first_bytes, open_text, reading, suffix_of
from egr_fem.io.simulations.language import matching
from egr_fem.io.simulations.topology import Topology
from egr_fem.runtime.arrays import Mask
from egr_fem.runtime.errors import InputError

PDB_SUFFIXES = ("pdb", "ent", "pqr")
AMBER_SUFFIXES = ("rst7", "rst", "restrt", "inpcrd", "crd", "cor", "mdcrd", "crdbox", "trj", "ncrst")
"""Each of these suffixes is used for several formats, so the content decides among them."""

BINARY_SUFFIXES = ("xtc", "trr", "dcd", "nc", "ncdf", "netcdf")
"""These formats are recognized by their first bytes, under any name."""

_XTC = struct.pack(">i", 1995)
_TRR = struct.pack(">i", 1993)
_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


class FrameFile(Protocol):
    """An open file of whole frames of `count` atoms. `is_cut` tells whether part of a further one follows."""

    count: int
    is_cut: bool

    def __len__(self) -> int: ...

    def __getitem__(self, index: int) -> Frame: ...

    def close(self) -> None: ...


class Frames:
    """The frames of several files in turn. Each has a row for every atom of the topology.

    Args:
        paths: The files.
        topology: The system whose positions they hold.
        subset: A selection of the atoms that the files hold. By default they hold all atoms, or all but water
            and ions, or all but water, whichever has their number of atoms.

    Attributes:
        topology: The topology, marked with the atoms that the frames hold. The others' positions are NaN.
        warnings: A warning for each file that ends within a frame.
    """

    def __init__(self, paths: Sequence[Path], topology: Topology, subset: str | None) -> None:
        self.warnings: list[str] = []
        self._files: list[tuple[Path, FrameFile]] = []
        choices = _possible_subsets(topology, subset)
        with ExitStack() as stack:
            for path in paths:
                with reading(path):
                    file = stack.enter_context(closing(_open(path, topology, list(choices))))
                if not len(file):
                    raise InputError(f"{path} holds no whole frame{', so it is cut short' * file.is_cut}")
                if file.count not in choices:
                    raise _mismatch(path, file.count, list(choices), subset, is_first=not self._files)
                if file.is_cut:
                    self.warnings.append(
                        f"{path} is cut off within a frame; the {len(file)} before it are read"
                    )
                self._files.append((path, file))
                choices = {file.count: choices[file.count]}
            self._open_files = stack.pop_all()
        self.topology = replace(topology, in_frames=next(iter(choices.values())))

    def __len__(self) -> int:
        return sum(len(file) for _, file in self._files)

    def __getitem__(self, index: int) -> Frame:
        for path, file in self._files:
            if index < len(file):
                with reading(path if len(file) == 1 else f"this frame of {path}"):
                    frame = file[index]
                    if len(frame.positions) != file.count:
                        raise ValueError(f"it has {len(frame.positions):,} atoms, not {file.count:,}")
                positions = np.full((len(self.topology.atoms), 3), np.nan)
                positions[self.topology.in_frames] = frame.positions
                return frame._replace(positions=positions)
            index -= len(file)
        raise IndexError(index)

    def close(self) -> None:
        """Close the files."""
        self._open_files.close()


def _possible_subsets(topology: Topology, subset: str | None) -> dict[int, Mask]:
    """Return the sets of atoms (n,) that the frames may hold, by their sizes, the likeliest first."""
    if subset is not None:
        masks = [np.bincount(matching(topology, subset, None), minlength=len(topology.atoms)) > 0]
    else:
        water, ions = topology.solvent()
        masks = [np.ones_like(water), ~water & ~ions, ~water]
    return {int(mask.sum()): mask for mask in masks if mask.any()}


def _mismatch(path: Path, found: int, counts: list[int], subset: str | None, is_first: bool) -> InputError:
    """Return the error for a file with `found` atoms, where any of the `counts` would do."""
    wanted, *fewer = counts
    text = f"the coordinates do not match the topology: {path} has {found:,} atoms, not {wanted:,}"
    if subset is not None:
        text += f" as --subset {subset!r} has"
    elif not is_first:
        text += " as the file before it has"
    elif found < wanted:
        text += f" (or {' or '.join(f'{count:,}' for count in fewer)} without solvent)" if fewer else ""
        text += "; if it holds a part of the system, say which with --subset"
    return InputError(text)


def _open(path: Path, topology: Topology, counts: list[int]) -> FrameFile:
    """Open a file by its content, or by its suffix where the content does not tell the format."""
    suffix = suffix_of(path)
    start = first_bytes(path)
    is_dcd = b"CORD" in (start[4:8], start[8:12]) and b"\0" in start[:4]
    if start.startswith((_XTC, _TRR, *_NETCDF)) or is_dcd:
        if is_compressed(path):
            raise ValueError("a binary trajectory cannot be read while it is compressed; decompress it first")
        if is_dcd:
            return binary_frames.DcdFrames(path, start)
        if start.startswith(_NETCDF):
            return binary_frames.NetcdfFrames(path, start)
        return binary_frames.XdrFrames(path, is_trr=start.startswith(_TRR))
    if suffix == "tpr":
        return binary_frames.tpr_frame(path)
    if suffix == "coor" and b"\0" in start[:4]:
        return binary_frames.namd_frame(path)
    if suffix in BINARY_SUFFIXES and b"\0" in start:
        raise ValueError(f"it does not start as a .{suffix} file of coordinates does")
    known = ("gro", "coor", "tpr", *PDB_SUFFIXES, *AMBER_SUFFIXES, *BINARY_SUFFIXES)
    if suffix not in known:
        raise InputError(
            f"cannot tell the format of {path} by its name; "
            f"coordinates are read from {', '.join(sorted(known))}"
        )
    with ExitStack() as stack:
        file = stack.enter_context(open_text(path))
        title, second = file.readline(), file.readline()
        frames: FrameFile
        if suffix == "gro":
            frames = text_frames.GroFrames(file)
        elif suffix in (*PDB_SUFFIXES, "coor"):  # NAMD's coordinates are a PDB file unless they are binary.
            frames = text_frames.PdbFrames(file, is_pqr=suffix == "pqr")
        elif (title + second).lstrip().startswith(b"*") and suffix in ("crd", "cor"):
            frames = text_frames.CharmmFrames(file)
        elif re.fullmatch(rb"\s*\d+(\s+\S+){0,2}\s*", second):
            frames = text_frames.RestartFrames(file, topology.box_angles)
        else:
            frames = text_frames.MdcrdFrames(file, counts, topology.box_angles)
        stack.pop_all()
    return frames
