"""Building DOLFINx meshes from cells that are already partitioned and ordered. All functions are collective.

`dolfinx.mesh.create_mesh` would find out again, from a dual graph, which nodes the ranks share and how to
order the cells, which takes several times as long as the rest of its work.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from dolfinx.common import IndexMap
from dolfinx.cpp.mesh import Geometry_float64, Mesh_float64, Topology

from egr_fem.model.mesh import global_indices
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.compat import cell_nodes, create_index_map, create_topology


def index_map(comm: MPI.Comm, owned: int, ghosts: Indices) -> IndexMap:
    """Return the map in which each rank owns the next `owned` indices, and also holds `ghosts`."""
    owners = np.searchsorted(np.cumsum(comm.allgather(owned)), ghosts, side="right")
    return create_index_map(comm, owned, ghosts, owners)


def coordinate_domain(degree: int) -> ufl.Mesh:
    """Return the UFL domain for a new mesh of flat or quadratic tetrahedra."""
    return ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", degree, shape=(3,)))


def flat_cells(comm: MPI.Comm, vertices: IndexMap, nodes: Floats, cells: Indices) -> meshes.Mesh:
    """Return a mesh of flat tetrahedra without ghost cells.

    Args:
        comm: The ranks that share the mesh.
        vertices: The index map of this rank's vertices.
        nodes: The positions of those vertices, ghosts included, (n, 3), in Å.
        cells: This rank's cells as rows of `nodes`, (m, 4).
    """
    return _mesh(comm, create_topology(comm, vertices, cells), vertices, nodes, cells)


def vertex_positions(mesh: meshes.Mesh) -> Floats:
    """Return the positions (v, 3) of the topology's vertices, ghosts included."""
    vertices = mesh.topology.index_map(0)
    nodes = np.zeros(vertices.size_local + vertices.num_ghosts, np.int32)
    nodes[mesh.topology.connectivity(3, 0).array] = cell_nodes(mesh.geometry)[:, :4].ravel()
    return np.take(mesh.geometry.x, nodes, axis=0)


def with_middles(mesh: meshes.Mesh) -> meshes.Mesh:
    """Return a quadratic copy of `mesh`, with a node at the midpoint of each edge. It shares the topology.

    Unlike `fem.interpolate_geometry`, this gives a midpoint the same rounding whichever cell it is in.
    """
    topology = mesh.topology
    topology.create_entities(1)
    node_map, at_vertex, at_edge = _joined(mesh.comm, topology.index_map(0), topology.index_map(1))
    corners = vertex_positions(mesh)
    first, second = topology.connectivity(1, 0).array.reshape(-1, 2).T
    nodes = np.empty((len(at_vertex) + len(at_edge), 3))
    nodes[at_vertex] = corners
    nodes[at_edge] = (np.take(corners, first, axis=0) + np.take(corners, second, axis=0)) / 2
    cell_corners = np.take(at_vertex, topology.connectivity(3, 0).array).reshape(-1, 4)
    cell_middles = np.take(at_edge, topology.connectivity(3, 1).array).reshape(-1, 6)
    return _mesh(mesh.comm, topology._cpp_object, node_map, nodes, np.hstack([cell_corners, cell_middles]))


def without_middles(mesh: meshes.Mesh) -> meshes.Mesh:
    """Return a copy of `mesh` with flat cells, which has only the vertices. It shares the topology."""
    topology = mesh.topology
    cells = topology.connectivity(3, 0).array.reshape(-1, 4)
    return _mesh(mesh.comm, topology._cpp_object, topology.index_map(0), vertex_positions(mesh), cells)


def _joined(comm: MPI.Comm, vertices: IndexMap, edges: IndexMap) -> tuple[IndexMap, Indices, Indices]:
    """Return one map for vertices and edges, and the local index in it of each vertex and each edge."""
    vertex_ends, first_edges = np.array(comm.allgather((vertices.local_range[1], edges.local_range[0]))).T
    # A rank's range holds its vertices and then its edges; so do its ghosts.
    ghosts = np.r_[vertices.ghosts + first_edges[vertices.owners], edges.ghosts + vertex_ends[edges.owners]]
    owned = vertices.size_local + edges.size_local
    first_ghost_edge = owned + vertices.num_ghosts
    at_vertex = np.r_[: vertices.size_local, owned:first_ghost_edge]
    at_edge = np.r_[vertices.size_local : owned, first_ghost_edge : owned + len(ghosts)]
    return index_map(comm, owned, ghosts), at_vertex.astype(np.int32), at_edge.astype(np.int32)


def _mesh(
    comm: MPI.Comm, topology: Topology, node_map: IndexMap, nodes: Floats, cells: Indices
) -> meshes.Mesh:
    degree = 1 if cells.shape[1] == 4 else 2
    element = fem.coordinate_element(meshes.CellType.tetrahedron, degree)
    numbers = np.asarray(global_indices(node_map), np.int64)
    # The C++ class is called directly, since `dolfinx.mesh.create_geometry` fails before DOLFINx 0.11.
    cells = np.ascontiguousarray(cells, np.int32)
    geometry = Geometry_float64(node_map, cells, element._cpp_object, nodes, numbers)
    return meshes.Mesh(Mesh_float64(comm, topology, geometry), coordinate_domain(degree))
