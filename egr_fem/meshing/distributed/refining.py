"""Halving every edge of a distributed mesh. Each cell's eight children stay on its rank.

DOLFINx numbers the edges across the ranks, and the nodes of the quadratic mesh are the new vertices. Its own
`uniform_refine` is not used: that cuts a cell along a fixed diagonal, whatever its shape, and orders the
whole mesh anew, which takes longer than all else here.
"""

import numpy as np

from egr_fem.meshing.distributed.construct import flat_cells, with_middles
from egr_fem.meshing.distributed.curving import snap
from egr_fem.meshing.distributed.distribute import domain_of
from egr_fem.meshing.plan import Surfaces
from egr_fem.meshing.volume.jacobian import NODE
from egr_fem.model.mesh import Domain
from egr_fem.runtime.arrays import Floats, Indices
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


def _children(nodes: Floats, cells: Indices) -> Indices:
    """Cut each of `cells` (m, 10) along its shortest diagonal, which keeps the children's shapes bounded."""
    diagonals = nodes[cells[:, DIAGONALS[:, 0]]] - nodes[cells[:, DIAGONALS[:, 1]]]
    shortest = np.sum(diagonals * diagonals, axis=2).argmin(axis=1)
    return np.take_along_axis(cells, CHILDREN.reshape(len(DIAGONALS), -1)[shortest], axis=1).reshape(-1, 4)
