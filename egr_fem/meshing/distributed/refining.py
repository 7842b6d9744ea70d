"""Halving all edges of a distributed mesh, or those of some cells. Children stay on their parent's rank.

To halve all, DOLFINx numbers the edges across the ranks, and the nodes of the quadratic mesh are the new
vertices. Its own `uniform_refine` is not used: that cuts a cell along a fixed diagonal, whatever its shape,
and orders the whole mesh anew, which takes longer than all else here.
"""

import numpy as np
from dolfinx import mesh as meshes

from egr_fem.meshing.distributed.construct import flat_cells, with_middles, without_middles
from egr_fem.meshing.distributed.curving import snap
from egr_fem.meshing.distributed.distribute import domain_of
from egr_fem.meshing.plan import Surfaces
from egr_fem.meshing.volume.jacobian import NODE
from egr_fem.model.mesh import Domain
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.compat import cell_nodes

DIAGONALS = np.array([[4, 9], [5, 8], [6, 7]])
"""The midpoints of opposite edges. Without its corners, a cell is an octahedron with these diagonals."""

RINGS = np.array([[5, 7, 8, 6], [4, 6, 9, 7], [4, 8, 9, 5]])
"""The other midpoints, ordered around each diagonal so that the children have their parent's orientation."""

CHILDREN = np.array(
    [
        [*NODE, *([*diagonal, ring[k - 1], ring[k]] for k in range(4))]
        for diagonal, ring in zip(DIAGONALS, RINGS, strict=True)
    ]
)
"""For each diagonal, the vertices of the eight children among their parent's ten nodes, (3, 8, 4)."""


def refine(domain: Domain, surfaces: Surfaces) -> Domain:
    """Return flat cells with edges of half the length, and with vertices on the surfaces. Collective.

    Args:
        domain: The coarse mesh. Only the corners of its cells are used.
        surfaces: The exact surfaces of its interfaces.
    """
    geometry = with_middles(domain.mesh).geometry
    cells = _children(geometry.x, cell_nodes(geometry))
    mesh = flat_cells(domain.mesh.comm, geometry.index_map(), geometry.x, cells)
    fine = domain_of(mesh, np.repeat(domain.regions, CHILDREN.shape[1]))
    snap(fine, surfaces)
    return fine


def refine_cells(domain: Domain, marked: Mask, surfaces: Surfaces) -> Domain:
    """Return flat cells in which the edges of the `marked` cells are halved, on the surfaces. Collective.

    DOLFINx splits the neighbours by Plaza and Carey's method. It gets a flat mesh without ghost cells, since
    it cannot refine curved cells or give the parents of ghosts.
    """
    coarse = without_middles(domain.mesh)
    coarse.topology.create_entities(1)
    edges = np.unique(coarse.topology.connectivity(3, 1).array.reshape(-1, 6)[marked])
    mesh, parents, _ = meshes.refine(coarse, edges, None, meshes.RefinementOption.parent_cell)  # type: ignore[arg-type]
    # The parents are listed in the order in which the children were made, which the new mesh has changed.
    made_as = mesh.topology.original_cell_index - mesh.topology.index_map(3).local_range[0]
    fine = domain_of(mesh, domain.regions[parents[made_as]])
    snap(fine, surfaces)
    return fine


def _children(nodes: Floats, cells: Indices) -> Indices:
    """Cut each of `cells` (m, 10) along its shortest diagonal, which keeps the children's shapes bounded."""
    diagonals = nodes[cells[:, DIAGONALS[:, 0]]] - nodes[cells[:, DIAGONALS[:, 1]]]
    shortest = np.sum(diagonals * diagonals, axis=2).argmin(axis=1)
    return np.take_along_axis(cells, CHILDREN.reshape(len(DIAGONALS), -1)[shortest], axis=1).reshape(-1, 4)
