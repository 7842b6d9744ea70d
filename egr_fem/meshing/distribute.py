"""Spreading a mesh over the ranks, and finding the facets between its regions."""

from collections.abc import Callable

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import graph, la
from dolfinx import mesh as meshes

from egr_fem.model.mesh import (
    MOLECULAR_SURFACE,
    OUTER_BOUNDARY,
    SOLUTE,
    SOLVENT,
    STERN,
    STERN_SURFACE,
    Domain,
    MolecularMesh,
    Tetrahedra,
)
from egr_fem.runtime.arrays import Floats, Indices


def distribute(comm: MPI.Comm, share: Tetrahedra) -> Domain:
    """Join the ranks' shares of a mesh, each cell staying where it is. Collective."""

    def stay(*_: object) -> object:
        return graph.adjacencylist(np.full((len(share.cells), 1), comm.rank, np.int32))._cpp_object

    partitioner = stay if comm.size > 1 else None
    mesh = _join(comm, share, partitioner)
    first = sum(comm.allgather(len(share.cells))[: comm.rank])
    return domain_of(mesh, share.regions[mesh.topology.original_cell_index - first])


def distribute_with_ghosts(comm: MPI.Comm, share: Tetrahedra) -> MolecularMesh:
    """Join the ranks' shares of a mesh for a user's own forms. Collective."""
    partitioner = meshes.create_cell_partitioner(meshes.GhostMode.shared_facet, 2)  # type: ignore[call-arg]
    mesh = _join(comm, share, partitioner)
    regions = np.concatenate(comm.allgather(share.regions.astype(np.int8)))
    domain = domain_of(mesh, regions[mesh.topology.original_cell_index])
    kinds = {
        MOLECULAR_SURFACE: domain.interface_facets,
        OUTER_BOUNDARY: domain.far_facets,
        STERN_SURFACE: domain.stern_facets,
    }
    marks = np.zeros(_facets_of_cells(mesh).shape)
    for tag, facets in kinds.items():
        marks[tuple(facets.T)] = tag
    tags = _sum_over_facets(mesh, marks)
    tagged = np.flatnonzero(tags).astype(np.int32)
    mesh.topology.create_connectivity(2, 3)
    facet_tags = meshes.meshtags(mesh, 2, tagged, tags[tagged].astype(np.int32))
    return MolecularMesh(mesh, domain.cell_tags, facet_tags)


def domain_of(mesh: meshes.Mesh, regions: Indices) -> Domain:
    """Describe a mesh, given the region of each of this rank's cells. Collective."""
    mesh.topology.create_entities(2)
    facets = _facets_of_cells(mesh)
    # Each facet adds up a digit for each of its cells' regions; less its own, a cell finds its neighbour's.
    digit = 4.0 ** np.arange(4)
    own = np.broadcast_to(digit[regions[: len(facets)], None], facets.shape)
    beyond = _sum_over_facets(mesh, own)[facets] - own
    return Domain(
        mesh,
        meshes.meshtags(mesh, 3, np.arange(len(regions), dtype=np.int32), regions.astype(np.int32)),
        interface_facets=np.argwhere((own == digit[SOLUTE]) & (beyond > own)),
        stern_facets=np.argwhere((own == digit[STERN]) & (beyond == digit[SOLVENT])),
        far_facets=np.argwhere(beyond == 0),
    )


def _join(comm: MPI.Comm, share: Tetrahedra, partitioner: Callable[..., object] | None) -> meshes.Mesh:
    degree = 1 if share.cells.shape[1] == 4 else 2
    geometry = ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", degree, shape=(3,)))
    return meshes.create_mesh(comm, np.asarray(share.cells, np.int64), geometry, share.nodes, partitioner)


def _facets_of_cells(mesh: meshes.Mesh) -> Indices:
    """Return the facets (c, 4) of the cells that this rank owns."""
    topology = mesh.topology
    return topology.connectivity(3, 2).array.reshape(-1, 4)[: topology.index_map(3).size_local]


def _sum_over_facets(mesh: meshes.Mesh, values: Floats) -> Floats:
    """Add up values (c, 4) of all ranks' own cells at each facet, ghosts included. Collective."""
    sums = la.vector(mesh.topology.index_map(2))
    sums.array[:] = np.bincount(_facets_of_cells(mesh).ravel(), values.ravel(), len(sums.array))
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    return sums.array.copy()
