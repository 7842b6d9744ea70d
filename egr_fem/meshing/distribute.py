"""Spreading a mesh over the ranks, and finding the facets between its regions."""

from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import graph, la
from dolfinx import mesh as dmesh

from egr_fem.model.mesh import SOLUTE, SOLVENT, STERN, Domain, Tetrahedra
from egr_fem.runtime.arrays import Array


def distribute(comm: MPI.Comm, share: Tetrahedra) -> Domain:
    """Join the ranks' shares of a mesh, each cell staying where it is. Collective."""

    def stay(*_: Any) -> Any:
        return graph.adjacencylist(np.full((len(share.cells), 1), comm.rank, np.int32))._cpp_object

    degree = 1 if share.cells.shape[1] == 4 else 2
    element: Any = basix.ufl.element("Lagrange", "tetrahedron", degree, shape=(3,))
    mesh = dmesh.create_mesh(comm, share.cells, element, share.nodes, stay if comm.size > 1 else None)
    first = sum(comm.allgather(len(share.cells))[: comm.rank])
    return domain_of(mesh, share.regions[mesh.topology.original_cell_index - first])


def domain_of(mesh: Any, regions: Array) -> Domain:
    """Describe a mesh without ghost cells, given the region of each cell. Collective."""
    topology = mesh.topology
    topology.create_entities(2)
    facets = topology.connectivity(3, 2).array.reshape(-1, 4)
    # Each facet adds up a digit for each of its cells' regions.
    census = la.vector(topology.index_map(2))
    digit = 4.0 ** np.arange(4)
    census.array[:] = np.bincount(facets.ravel(), np.repeat(digit[regions], 4), len(census.array))
    census.scatter_reverse(la.InsertMode.add)
    census.scatter_forward()
    own = digit[regions][:, None]
    beyond = census.array[facets] - own
    interface = np.argwhere((own == digit[SOLUTE]) & (beyond > own))
    stern = np.argwhere((own == digit[STERN]) & (beyond == digit[SOLVENT]))
    tags = dmesh.meshtags(mesh, 3, np.arange(len(regions), dtype=np.int32), regions.astype(np.int32))
    return Domain(mesh, tags, interface, stern, np.argwhere(beyond == 0))
