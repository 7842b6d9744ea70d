"""XDMF meshes. All ranks read DOLFINx's own files together, and rank 0 reads those of other programs."""

import errno
from contextlib import suppress
from html import escape
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
from dolfinx.io import XDMFFile
from dolfinx.mesh import GhostMode

from egr_fem.meshing.distributed.distribute import distribute, domain_of
from egr_fem.meshing.stored.msh import NAMES
from egr_fem.meshing.stored.plan_text import SECTION
from egr_fem.meshing.surface.shells import compact
from egr_fem.model.mesh import Domain, Tetrahedra
from egr_fem.runtime.arrays import Array, Indices
from egr_fem.runtime.collective import from_root
from egr_fem.runtime.environment import admit_h5py
from egr_fem.runtime.errors import InputError

NODES_PER_CELL = {"tetrahedron": 4, "tetrahedron_10": 10}
"""The number of nodes in a cell, for each of XDMF's topology types that we read."""

FROM_VTK = np.array([0, 1, 2, 3, 9, 8, 5, 7, 6, 4])
"""For each node of a quadratic cell in Basix's order, its place in the order of XDMF and VTK."""

type _Grid = ElementTree.Element


def read_xdmf(comm: MPI.Comm, path: Path) -> Domain:
    """Read a mesh and its cell tags. Collective."""
    if names := from_root(comm, lambda: _dolfinx_names(path)):
        # DOLFINx's HDF5 may lack a filter with which the file was compressed afterwards.
        with suppress(RuntimeError):
            return _read_with_dolfinx(comm, path, *names)
    return distribute(comm, lambda: _read_on_one_rank(path))


def write_xdmf(domain: Domain, plan_text: str, path: Path) -> None:
    """Write a mesh, with its data in an HDF5 file of the same stem. Collective."""
    domain.cell_tags.name = "regions"
    try:
        with XDMFFile(domain.mesh.comm, path, "w") as file:
            file.write_mesh(domain.mesh)
            file.write_meshtags(domain.cell_tags, domain.mesh.geometry)
    except RuntimeError as problem:
        raise OSError(errno.EIO, str(problem)) from problem
    if domain.mesh.comm.rank > 0:
        return
    head, end, tail = path.read_text(encoding="utf-8").rpartition("</Domain>")
    information = f'  <Information Name="{SECTION}">{escape(plan_text, quote=False)}</Information>\n  '
    path.write_text(head + information + end + tail, encoding="utf-8")


def _grids(path: Path) -> tuple[_Grid, _Grid]:
    """Return the grid of the mesh and that of its cell tags, which may be the same."""
    try:
        root = ElementTree.parse(path).getroot()
    except (OSError, ElementTree.ParseError) as problem:
        raise InputError(f"cannot read the mesh {path}: {getattr(problem, 'strerror', problem)}") from None
    for item in root.iterfind(".//DataItem[@Format='HDF']"):
        if not (data := _location(path, item)[0]).is_file():
            raise InputError(f"cannot read the mesh {path}: its data, {data}, are missing")
    grids = [grid for grid in root.iterfind("Domain/Grid") if _nodes_per_cell(grid)]
    tagged = [grid for grid in grids if grid.find("Attribute[@Center='Cell']") is not None]
    if not tagged:
        raise InputError(f"{path} holds no tetrahedra of order 1 or 2 with cell tags")
    return grids[0], tagged[0]


def _nodes_per_cell(grid: _Grid) -> int:
    """Return the number of nodes in each cell of a grid, or 0 if its cells are not tetrahedra."""
    topology = grid.find("Topology")
    if topology is None:
        return 0
    kind = topology.get("TopologyType", topology.get("Type", ""))
    return NODES_PER_CELL.get(kind.lower(), 0)


def _location(path: Path, item: ElementTree.Element) -> tuple[Path, str]:
    """Return the HDF5 file of an array, and its name there."""
    file, _, name = (item.text or "").strip().rpartition(":")
    return path.parent / file, name


def _dolfinx_names(path: Path) -> tuple[str, str] | None:
    """Return the names of the mesh and its tags, if DOLFINx wrote them in a way that it can read."""
    mesh, tags = _grids(path)
    item = tags.find("Attribute/DataItem[@Format='HDF']")
    if (
        item is None
        or (item.text or "").count(":") != 1
        or not _location(path, item)[1].startswith("/MeshTags/")
    ):
        return None
    return mesh.get("Name", ""), tags.get("Name", "")


def _read_with_dolfinx(comm: MPI.Comm, path: Path, mesh_name: str, tags_name: str) -> Domain:
    with XDMFFile(comm, path, "r") as file:
        mesh = file.read_mesh(ghost_mode=GhostMode.none, name=mesh_name)
        tags = file.read_meshtags(mesh, name=tags_name)
    regions = np.zeros(mesh.topology.index_map(3).size_local, np.int32)
    regions[tags.indices] = tags.values
    if comm.allreduce(not _are_regions(regions)):
        raise _untagged(path)
    return domain_of(mesh, regions)


def _read_on_one_rank(path: Path) -> Tetrahedra:
    mesh, tags = _grids(path)
    try:
        nodes = _array(path, mesh.find("Geometry/DataItem")).astype(float).reshape(-1, 3)
        cells, tagged = (
            _array(path, grid.find("Topology/DataItem")).astype(np.int64).reshape(-1, _nodes_per_cell(grid))
            for grid in (mesh, tags)
        )
        arrays = [_array(path, item).ravel() for item in tags.iterfind("Attribute[@Center='Cell']/DataItem")]
        if cells.min() < 0 or cells.max() >= len(nodes) or not np.isfinite(nodes[cells]).all():
            raise ValueError("its cells name nodes that it does not have")
    except (OSError, KeyError, ValueError) as problem:
        raise InputError(f"cannot read the mesh {path}: {problem}") from None
    # The tags may list the cells in another order, and a file may have further numbers for each cell.
    order, tag_order = (np.lexsort(np.sort(each[:, :4]).T) for each in (cells, tagged))
    candidates = [values for values in arrays if len(values) == len(cells) and _are_regions(values)]
    if not candidates or not np.array_equal(np.sort(cells[order, :4]), np.sort(tagged[tag_order, :4])):
        raise _untagged(path)
    regions = np.empty(len(cells), np.int32)
    regions[order] = candidates[0][tag_order]
    return Tetrahedra(*compact(nodes, np.ascontiguousarray(cells[:, FROM_VTK[: cells.shape[1]]])), regions)


def _array(path: Path, item: ElementTree.Element | None) -> Array:
    if item is None or item.get("Format", "XML") not in ("XML", "HDF"):
        raise ValueError("its arrays must stand in it as text, or in an HDF5 file")
    if item.get("Format") != "HDF":
        return np.array((item.text or "").split(), float)
    admit_h5py()
    import h5py

    file, name = _location(path, item)
    with h5py.File(file) as content:
        return np.asarray(content[name])


def _are_regions(values: Indices) -> bool:
    return bool(np.isin(values, list(NAMES)).all())


def _untagged(path: Path) -> InputError:
    return InputError(
        f"{path}: every cell must be tagged 1 (solute), 2 (solvent), 3 (Stern layer) or 4 (membrane)"
    )
