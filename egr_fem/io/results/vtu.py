"""Writing and reading VTK's XML format for unstructured grids (.vtu), with base64-encoded arrays."""

from base64 import b64decode, b64encode
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np

from egr_fem.io.results.sorting import join_corners as join_corners
from egr_fem.io.results.stream import in_rank_order, rows_before
from egr_fem.runtime.arrays import Array, Floats, Indices
from egr_fem.runtime.collective import together

BYTES_AT_ONCE = 3 * 2**18
"""This many bytes are encoded at a time. It is a multiple of 3, so that base64 does not pad a chunk."""

_CELL_TYPES = {3: 5, 4: 10, 10: 24}
"""VTK's codes for a triangle, a tetrahedron and a quadratic tetrahedron, by their numbers of nodes."""
_KINDS = {"f": "Float", "i": "Int", "u": "UInt"}
_HEADER_BYTES = 8  # Each array starts with its length in bytes, as a UInt64.


@dataclass(frozen=True, eq=False)
class UnstructuredGrid:
    """The content of a .vtu file, or one rank's part of it.

    Attributes:
        points: The positions (n, 3) of the points.
        cells: The points (m, k) of each cell, where k is 3 for triangles, and 4 or 10 for tetrahedra. The
            points of all ranks are numbered together, in the order of the ranks.
        cell_data: Named arrays with one row for each cell.
        point_data: Named arrays with one row for each point.
    """

    points: Floats
    cells: Indices
    cell_data: dict[str, Array]
    point_data: dict[str, Array] = field(default_factory=dict)


def vtu_text(grid: UnstructuredGrid, comm: MPI.Comm = MPI.COMM_SELF) -> Iterator[bytes]:
    """Yield the content of the .vtu file of all ranks' parts of a `grid` to rank 0, in chunks. Collective."""
    own, nodes = grid.cells.shape
    points, count = comm.allreduce(len(grid.points)), comm.allreduce(own)
    before = rows_before(own, comm)
    index = np.int32 if count * nodes < 2**31 else np.int64
    with together(comm):
        cells = {
            "connectivity": grid.cells.ravel().astype(index, copy=False),
            "offsets": nodes * np.arange(before + 1, before + own + 1, dtype=index),
            "types": np.full(own, _CELL_TYPES[nodes], dtype=np.uint8),
        }
    yield (
        '<?xml version="1.0"?>\n'
        '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
        f'<UnstructuredGrid>\n<Piece NumberOfPoints="{points}" NumberOfCells="{count}">\n'
    ).encode()
    yield from _section("Points", {"Points": grid.points}, comm)
    yield from _section("Cells", cells, comm)
    yield from _section("PointData", grid.point_data, comm)
    yield from _section("CellData", grid.cell_data, comm)
    yield b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"


def read_vtu(path: Path) -> UnstructuredGrid:
    """Read a file that `vtu_text` wrote. Other .vtu files are not supported."""
    (piece,) = ElementTree.parse(path).iter("Piece")
    arrays = {}
    for section in piece:
        arrays[section.tag] = {array.attrib["Name"]: _values(array) for array in section}
    count = len(arrays["Cells"]["types"])
    cells = arrays["Cells"]["connectivity"].reshape(count, -1)
    return UnstructuredGrid(arrays["Points"]["Points"], cells, arrays["CellData"], arrays["PointData"])


def _section(tag: str, arrays: dict[str, Array], comm: MPI.Comm) -> Iterator[bytes]:
    yield f"<{tag}>\n".encode()
    for name, values in arrays.items():
        yield from _data_array(name, values, comm)
    yield f"</{tag}>\n".encode()


def _data_array(name: str, values: Array, comm: MPI.Comm) -> Iterator[bytes]:
    """Yield to rank 0 the element that holds all ranks' `values`. Collective.

    Base64 encodes groups of three bytes, and a group may span ranks. Each rank encodes the groups that start
    in its own bytes, so it needs up to two bytes from the ranks after it.
    """
    counts, first_values = zip(*comm.allgather((values.size, values.flat[:2])), strict=True)
    dtype = np.result_type(*first_values)
    dtype = np.dtype(np.uint8) if dtype.kind == "b" else dtype.newbyteorder("<")
    sizes = [count * dtype.itemsize for count in counts]
    header = sum(sizes).to_bytes(_HEADER_BYTES, "little") if comm.rank == 0 else b""
    start = _HEADER_BYTES - len(header) + sum(sizes[: comm.rank])
    end = _HEADER_BYTES + sum(sizes[: comm.rank + 1])
    following = b"".join(first.astype(dtype).tobytes() for first in first_values[comm.rank + 1 :])
    borrowed = following[: -end % 3]

    def chunks() -> Iterator[bytes]:
        data = memoryview(b"".join([header, np.ascontiguousarray(values, dtype).data, borrowed]))
        for at in range(-start % 3, len(data), BYTES_AT_ONCE):
            yield b64encode(data[at : at + BYTES_AT_ONCE])

    components = f' NumberOfComponents="{values.shape[1]}"' if values.ndim == 2 else ""
    kind = f"{_KINDS[dtype.kind]}{8 * dtype.itemsize}"
    yield f'<DataArray type="{kind}" Name="{name}"{components} format="binary">'.encode()
    yield from in_rank_order(chunks(), comm)
    yield b"</DataArray>\n"


def _values(array: ElementTree.Element) -> Array:
    dtype = np.dtype(array.attrib["type"].lower()).newbyteorder("<")
    values = np.frombuffer(b64decode(array.text or ""), dtype, offset=_HEADER_BYTES).copy()
    width = array.get("NumberOfComponents")
    return values.reshape(-1, int(width)) if width else values
