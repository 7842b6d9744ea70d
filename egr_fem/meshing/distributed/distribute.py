"""Spreading a mesh over the ranks, and finding its interfaces. All functions are collective."""

from collections.abc import Callable

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np
from dolfinx import mesh as meshes

from egr_fem.meshing.distributed.construct import (
    coordinate_domain,
    flat_cells,
    index_map,
    vertex_positions,
    with_middles,
)
from egr_fem.meshing.distributed.partition import Share, partition
from egr_fem.model.mesh import (
    OUTER_BOUNDARY,
    Domain,
    Facets,
    Piece,
    Tetrahedra,
    global_indices,
    joined,
)
from egr_fem.model.regions import INTERFACES
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.collective import together
from egr_fem.runtime.compat import cell_nodes, cell_partitioner, coordinate_element, create_mesh
from egr_fem.runtime.index_maps import summed


def distribute(comm: MPI.Comm, source: Callable[[], Tetrahedra]) -> Domain:
    """Call `source` on rank 0 for a whole mesh, and spread that over the ranks."""
    with together(comm):
        whole = source() if comm.rank == 0 else joined([])
    share = partition(comm, Piece(whole.nodes, whole.cells, whole.regions, np.arange(len(whole.nodes))))
    del whole
    return domain_of(mesh_of(comm, share), share.regions)


def mesh_of(comm: MPI.Comm, share: Share) -> meshes.Mesh:
    """Return the mesh that the ranks' shares make up. If it is flat, its nodes are the share's vertices."""
    vertex_map = index_map(comm, len(share.vertices) - len(share.ghosts), share.ghosts)
    mesh = flat_cells(comm, vertex_map, share.vertices, share.cells)
    if share.middles is not None:
        mesh = with_middles(mesh)
        mesh.geometry.x[cell_nodes(mesh.geometry)[:, 4:]] = share.middles
    return mesh


def collect(domain: Domain) -> Tetrahedra | None:
    """Return the whole mesh on rank 0."""
    pieces = pkl5.Intracomm(domain.mesh.comm).gather((*_own_part(domain.mesh), domain.regions))
    return Tetrahedra(*map(np.concatenate, zip(*pieces, strict=True))) if pieces else None


def with_ghost_cells(plain: Domain) -> tuple[meshes.Mesh, meshes.MeshTags, meshes.MeshTags]:
    """Return a mesh with the ghost cells that a user's own forms need, its cell tags and its facet tags."""
    comm = plain.mesh.comm
    nodes, cells = _own_part(plain.mesh)
    partitioner = cell_partitioner(meshes.GhostMode.shared_facet)
    geometry = coordinate_domain(coordinate_element(plain.mesh.geometry).degree)
    mesh = create_mesh(comm, cells, geometry, nodes, partitioner)
    domain = domain_of(mesh, _regions_of(plain, mesh.topology.original_cell_index))
    kinds = {tag: facets.pairs for tag, facets in domain.interfaces.items()}
    kinds[OUTER_BOUNDARY] = domain.far_facets
    marks = np.zeros(_facets_of_cells(mesh).shape)
    for tag, facets in kinds.items():
        marks[tuple(facets.T)] = tag
    tags = _sum_over_facets(mesh, marks)
    tagged = np.flatnonzero(tags).astype(np.int32)
    mesh.topology.create_connectivity(2, 3)
    facet_tags = meshes.meshtags(mesh, 2, tagged, tags[tagged].astype(np.int32))
    return mesh, domain.cell_tags, facet_tags


def without_ghost_cells(mesh: meshes.Mesh) -> meshes.Mesh:
    """Return a copy of a flat or quadratic mesh in which each rank has only the cells that it owns."""
    topology = mesh.topology
    vertex_map = topology.index_map(0)
    cells = topology.connectivity(3, 0).array.reshape(-1, 4)[: topology.index_map(3).size_local]
    # A vertex is owned by one of the ranks that own a cell of it, so only ghost vertices drop out.
    kept = np.arange(vertex_map.size_local + vertex_map.num_ghosts) < vertex_map.size_local
    kept[cells] = True
    vertices = index_map(mesh.comm, vertex_map.size_local, vertex_map.ghosts[kept[vertex_map.size_local :]])
    copy = flat_cells(mesh.comm, vertices, vertex_positions(mesh)[kept], (np.cumsum(kept) - 1)[cells])
    nodes = cell_nodes(mesh.geometry)[: len(cells)]
    if nodes.shape[1] > 4:
        copy = with_middles(copy)
        copy.geometry.x[cell_nodes(copy.geometry)] = mesh.geometry.x[nodes]
    return copy


def domain_of(mesh: meshes.Mesh, regions: Indices) -> Domain:
    """Find the interfaces and the outer boundary of a mesh, given the region of each of this rank's cells."""
    mesh.topology.create_entities(2)
    facets = _facets_of_cells(mesh)
    # Each facet sums the tags of its cells. Subtracting a cell's own leaves its neighbour's, or 0 if none.
    own = np.repeat(regions[: len(facets)].astype(float), 4)
    beyond = np.take(_sum_over_facets(mesh, own), facets.ravel()) - own
    borders = np.flatnonzero(beyond != own)
    own = own[borders]
    beyond = beyond[borders].astype(np.int32)
    pairs = np.column_stack(np.divmod(borders, 4))
    interfaces = {}
    for tag, kind in INTERFACES.items():
        chosen = (own == kind.inner) & np.isin(beyond, kind.outer)
        interfaces[tag] = Facets(pairs[chosen], beyond[chosen])
    cell_tags = meshes.meshtags(mesh, 3, np.arange(len(regions), dtype=np.int32), regions.astype(np.int32))
    return Domain(mesh, cell_tags, interfaces, far_facets=pairs[beyond == 0])


def _own_part(mesh: meshes.Mesh) -> tuple[Floats, Indices]:
    """Return the nodes that this rank owns, and its cells as numbers of nodes in the whole mesh."""
    node_map = mesh.geometry.index_map()
    return mesh.geometry.x[: node_map.size_local], global_indices(node_map)[cell_nodes(mesh.geometry)]


def _regions_of(domain: Domain, cells: Indices) -> Indices:
    """Return the regions of distinct cells of any ranks, given by their numbers in the whole mesh."""
    first, end = domain.mesh.topology.index_map(3).local_range
    foreign = (cells < first) | (cells >= end)
    cell_map = index_map(domain.mesh.comm, end - first, cells[foreign])
    regions = summed(cell_map, np.r_[domain.regions, np.zeros(cell_map.num_ghosts)])
    rows = np.where(foreign, end - first + np.cumsum(foreign) - 1, cells - first)
    return regions[rows].astype(np.int32)


def _facets_of_cells(mesh: meshes.Mesh) -> Indices:
    """Return the facets (c, 4) of the cells that this rank owns."""
    topology = mesh.topology
    return topology.connectivity(3, 2).array.reshape(-1, 4)[: topology.index_map(3).size_local]


def _sum_over_facets(mesh: meshes.Mesh, values: Floats) -> Floats:
    """Add up values (c, 4) of all ranks' own cells at each facet, ghosts included."""
    facet_map = mesh.topology.index_map(2)
    count = facet_map.size_local + facet_map.num_ghosts
    return summed(facet_map, np.bincount(_facets_of_cells(mesh).ravel(), values.ravel(), count))
