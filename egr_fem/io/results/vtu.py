"""Writing and reading VTK's XML format for unstructured grids (.vtu), with base64-encoded arrays."""

from base64 import b64decode, b64encode
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from egr_fem.runtime.arrays import Array, Floats, Indices

_CELL_TYPES = {3: 5, 4: 10, 10: 24}
"""VTK's codes for a triangle, a tetrahedron and a quadratic tetrahedron, by their numbers of nodes."""
_KINDS = {"f": "Float", "i": "Int", "u": "UInt"}
_HEADER_BYTES = 8  # Each array starts with its length in bytes, as a UInt64.


@dataclass(frozen=True, eq=False)
class UnstructuredGrid:
    """The content of a .vtu file.

    Attributes:
        points: The positions (n, 3) of the points.
        cells: The points (m, k) of each cell, where k is 3 for triangles, and 4 or 10 for tetrahedra.
        cell_data: Named arrays with one row for each cell.
        point_data: Named arrays with one row for each point.
    """

    points: Floats
    cells: Indices
    cell_data: dict[str, Array]
    point_data: dict[str, Array] = field(default_factory=dict)


def join_corners(corners: Floats) -> tuple[Floats, Indices]:
    """Merge equal points among the triangles' `corners` (m, 3, 3); return points and triangles (m, 3)."""
    flat = corners.reshape(-1, 3)
    order = np.lexsort(flat.T)
    ordered = flat[order]
    is_new = np.concatenate([[True], (ordered[1:] != ordered[:-1]).any(axis=1)])
    triangles = np.empty(len(flat), dtype=np.int32)
    triangles[order] = np.cumsum(is_new) - 1
    return ordered[is_new], triangles.reshape(-1, 3)


def vtu_text(grid: UnstructuredGrid) -> Iterator[bytes]:
    """Yield the content of the .vtu file of `grid`, in chunks."""
    count, nodes = grid.cells.shape
    index = np.int32 if grid.cells.size < 2**31 else np.int64
    cells = {
        "connectivity": grid.cells.ravel().astype(index, copy=False),
        "offsets": nodes * np.arange(1, count + 1, dtype=index),
        "types": np.full(count, _CELL_TYPES[nodes], dtype=np.uint8),
    }
    yield (
        '<?xml version="1.0"?>\n'
        '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
        f'<UnstructuredGrid>\n<Piece NumberOfPoints="{len(grid.points)}" NumberOfCells="{count}">\n'
    ).encode()
    yield from _section("Points", {"Points": grid.points})
    yield from _section("Cells", cells)
    yield from _section("PointData", grid.point_data)
    yield from _section("CellData", grid.cell_data)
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


def _section(tag: str, arrays: dict[str, Array]) -> Iterator[bytes]:
    yield f"<{tag}>\n".encode()
    for name, values in arrays.items():
        dtype = np.dtype(np.uint8) if values.dtype == bool else values.dtype.newbyteorder("<")
        data = values.astype(dtype, copy=False).tobytes()
        components = f' NumberOfComponents="{values.shape[1]}"' if values.ndim == 2 else ""
        kind = f"{_KINDS[dtype.kind]}{8 * dtype.itemsize}"
        yield f'<DataArray type="{kind}" Name="{name}"{components} format="binary">'.encode()
        yield b64encode(len(data).to_bytes(_HEADER_BYTES, "little") + data)
        yield b"</DataArray>\n"
    yield f"</{tag}>\n".encode()


def _values(array: ElementTree.Element) -> Array:
    dtype = np.dtype(array.attrib["type"].lower()).newbyteorder("<")
    values = np.frombuffer(b64decode(array.text or ""), dtype, offset=_HEADER_BYTES).copy()
    width = array.get("NumberOfComponents")
    return values.reshape(-1, int(width)) if width else values
