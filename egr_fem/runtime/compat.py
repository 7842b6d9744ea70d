"""The calls that differ between DOLFINx 0.9, 0.10 and 0.11.

A release newer than those is treated like 0.11. DOLFINx is imported inside the functions, because some
importers of this module also work without it.
"""

from __future__ import annotations

from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from egr_fem.runtime.releases import release_of

if TYPE_CHECKING:
    from mpi4py import MPI

    import ufl
    from dolfinx.common import IndexMap
    from dolfinx.cpp.mesh import Topology
    from dolfinx.fem import CoordinateElement
    from dolfinx.mesh import Geometry, GhostMode, Mesh

    from egr_fem.runtime.arrays import Floats, Indices

GHOST_TAG = 1207
"""The MPI tag of the messages that tell the owner of an index which ranks hold it as a ghost."""

CELLS_PER_FACET = 2
"""The largest number of cells that share a facet. The partitioner asks for it from DOLFINx 0.10 on."""


def cell_nodes(geometry: Geometry) -> Indices:
    """Return the rows of `geometry.x` that hold each cell's nodes, (cells, 4 or 10), ghosts included."""
    # The class is asked, since DOLFINx 0.11 copies the table each time that the property is read.
    return geometry.dofmaps[0] if hasattr(type(geometry), "dofmaps") else geometry.dofmap


def coordinate_element(geometry: Geometry) -> CoordinateElement:
    """Return the element that maps the reference cell to the cells of a mesh."""
    return geometry.cmaps[0] if hasattr(geometry, "cmaps") else geometry.cmap


def create_index_map(comm: MPI.Comm, owned: int, ghosts: Indices, owners: Indices) -> IndexMap:
    """Return a map of `owned` indices on this rank, and of `ghosts` that `owners` own. Collective."""
    tag = () if _is_0_9() else (GHOST_TAG,)
    return _module("common").IndexMap(comm, owned, ghosts.astype(np.int64), owners.astype(np.int32), *tag)


def sharing_ranks(indices: IndexMap) -> tuple[Indices, Indices]:
    """Return `ranks` and `starts`; the other ranks that hold index i are ranks[starts[i] : starts[i + 1]].

    Collective.
    """
    tag = () if _is_0_9() else (GHOST_TAG + 1,)
    sharing: Any = indices.index_to_dest_ranks(*tag)
    return sharing.array, sharing.offsets


def create_topology(comm: MPI.Comm, vertices: IndexMap, cells: Indices) -> Topology:
    """Return the C++ topology of this rank's tetrahedra (m, 4), which are local indices of `vertices`.

    Collective. The cells keep their order, and none is a ghost.
    """
    cpp = _module("cpp")
    cell_map = cpp.common.IndexMap(comm, len(cells))
    links = cpp.graph.AdjacencyList_int32(np.ascontiguousarray(cells, np.int32))
    if not _is_0_9():
        numbers = np.arange(*cell_map.local_range, dtype=np.int64)
        return cpp.mesh.Topology(cpp.mesh.CellType.tetrahedron, vertices, cell_map, links, numbers)
    topology = cpp.mesh.Topology(comm, cpp.mesh.CellType.tetrahedron)
    themselves = np.arange(vertices.size_local + vertices.num_ghosts, dtype=np.int32)
    topology.set_index_map(0, vertices)
    topology.set_connectivity(cpp.graph.AdjacencyList_int32(themselves), 0, 0)
    topology.set_index_map(3, cell_map)
    topology.set_connectivity(links, 3, 0)
    return topology


def cell_partitioner(mode: GhostMode) -> Callable[..., object]:
    """Return DOLFINx's graph partitioner, which adds the ghost cells that `mode` asks for."""
    limit = () if _is_0_9() else (CELLS_PER_FACET,)
    return _module("mesh").create_cell_partitioner(mode, *limit)


def create_mesh(
    comm: MPI.Comm, cells: Indices, domain: ufl.Mesh, nodes: Floats, partitioner: Callable[..., object]
) -> Mesh:
    """Call `dolfinx.mesh.create_mesh`, whose arguments changed their order in 0.10. Collective."""
    cells = np.asarray(cells, np.int64)
    return _module("mesh").create_mesh(comm, cells, e=domain, x=nodes, partitioner=partitioner)


def facet_submesh(mesh: Mesh, facets: Indices) -> tuple[Mesh, Any, Indices]:
    """Make a mesh of some facets of a three-dimensional mesh. Collective.

    Returns:
        The submesh; its entity map; and the submesh's cell for each of the mesh's facets, ghosts included,
        or −1 for a facet that is not in it. DOLFINx 0.9 has no `EntityMap`, and takes that array instead.
    """
    submesh, entity_map, *_ = _module("mesh").create_submesh(mesh, 2, facets.astype(np.int32))
    facet_map = mesh.topology.index_map(2)
    count = facet_map.size_local + facet_map.num_ghosts
    if not _is_0_9():
        cells = entity_map.sub_topology_to_topology(np.arange(count, dtype=np.int32), inverse=True)
        return submesh, entity_map, cells
    cells = np.full(count, -1, np.int32)
    cells[entity_map] = np.arange(len(entity_map))
    return submesh, cells, cells


def entity_maps(submesh: Mesh, entity_map: Any) -> Any:
    """Return the `entity_maps` argument of `fem.form` for a submesh and the map from `facet_submesh`."""
    return {submesh: entity_map} if _is_0_9() else [entity_map]


def _is_0_9() -> bool:
    return release_of(import_module("dolfinx").__version__) < (0, 10)


def _module(name: str) -> Any:
    """Return a module of DOLFINx without its types, since those describe only one of the releases."""
    return import_module(f"dolfinx.{name}")
