"""Writing and reading VTK's XML format for unstructured grids (.vtu), with base64-encoded arrays."""

from base64 import b64decode, b64encode
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np

from egr_fem.io.results.stream import Part, in_rank_order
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
    point_counts, cell_counts = zip(*comm.allgather((len(grid.points), own)), strict=True)
    count, before = sum(cell_counts), sum(cell_counts[: comm.rank])
    index = np.int32 if count * nodes < 2**31 else np.int64
    with together(comm):
        cells = {
            "connectivity": grid.cells.ravel().astype(index, copy=False),
            "offsets": nodes * np.arange(before + 1, before + own + 1, dtype=index),
            "types": np.full(own, _CELL_TYPES[nodes], dtype=np.uint8),
        }
    header = (
        '<?xml version="1.0"?>\n'
        '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
        f'<UnstructuredGrid>\n<Piece NumberOfPoints="{sum(point_counts)}" NumberOfCells="{count}">\n'
    )
    parts = [
        header.encode(),
        *_section("Points", {"Points": grid.points}, comm),
        *_section("Cells", cells, comm),
        *_section("PointData", grid.point_data, comm),
        *_section("CellData", grid.cell_data, comm),
        b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n",
    ]
    yield from in_rank_order(parts, comm)


def read_vtu(path: Path) -> UnstructuredGrid:
    """Read a file that `vtu_text` wrote. Other .vtu files are not supported."""
    (piece,) = ElementTree.parse(path).iter("Piece")
    arrays = {}
    for section in piece:
        arrays[section.tag] = {array.attrib["Name"]: _values(array) for array in section}
    count = len(arrays["Cells"]["types"])
    cells = arrays["Cells"]["connectivity"].reshape(count, -1 if count else 3)
    return UnstructuredGrid(arrays["Points"]["Points"], cells, arrays["CellData"], arrays["PointData"])


def _section(tag: str, arrays: dict[str, Array], comm: MPI.Comm) -> Iterator[Part]:
    """Yield the parts of the element `tag`, which holds all ranks' rows of the `arrays`. Collective."""
    outlines = comm.allgather({name: (values.size, values.flat[:2]) for name, values in arrays.items()})
    yield f"<{tag}>\n".encode()
    for name, values in arrays.items():
        counts, first_values = zip(*(outline[name] for outline in outlines), strict=True)
        dtype = np.result_type(*first_values)
        dtype = np.dtype(np.uint8) if dtype.kind == "b" else dtype.newbyteorder("<")
        components = f' NumberOfComponents="{values.shape[1]}"' if values.ndim == 2 else ""
        kind = f"{_KINDS[dtype.kind]}{8 * dtype.itemsize}"
        yield f'<DataArray type="{kind}" Name="{name}"{components} format="binary">'.encode()
        yield _base64(values, dtype, comm.rank, counts, first_values)
        yield b"</DataArray>\n"
    yield f"</{tag}>\n".encode()


def _base64(
    values: Array, dtype: np.dtype, rank: int, counts: Sequence[int], first_values: Sequence[Array]
) -> Iterator[bytes]:
    """Yield one rank's chunks of the base64 text of an array's header and all ranks' values.

    Base64 encodes groups of three bytes, and a group may span ranks. Each rank encodes the groups that start
    in its own bytes, so it needs up to two bytes from the ranks after it.

    Args:
        values: This rank's rows of the array.
        dtype: The type that the values have in the file.
        rank: This rank.
        counts: The number of values on each rank.
        first_values: The first two values of each rank, or as many as it has.
    """
    sizes = [count * dtype.itemsize for count in counts]
    header = sum(sizes).to_bytes(_HEADER_BYTES, "little") if rank == 0 else b""
    start = 0 if rank == 0 else _HEADER_BYTES + sum(sizes[:rank])
    end = start + len(header) + sizes[rank]
    following = b"".join(first.astype(dtype).tobytes() for first in first_values[rank + 1 :])
    data = memoryview(b"".join([header, np.ascontiguousarray(values, dtype).data, following[: -end % 3]]))
    for at in range(-start % 3, len(data), BYTES_AT_ONCE):
        yield b64encode(data[at : at + BYTES_AT_ONCE])


def _values(array: ElementTree.Element) -> Array:
    dtype = np.dtype(array.attrib["type"].lower()).newbyteorder("<")
    values = np.frombuffer(b64decode(array.text or ""), dtype, offset=_HEADER_BYTES).copy()
    width = array.get("NumberOfComponents")
    return values.reshape(-1, int(width)) if width else values
