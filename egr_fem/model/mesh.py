"""A tagged tetrahedral mesh: what it is made for, its plain arrays, and its parts in DOLFINx."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from dolfinx.common import IndexMap
    from dolfinx.mesh import Mesh, MeshTags

    from egr_fem.model.atoms import Atoms
    from egr_fem.model.settings import MeshSettings
    from egr_fem.runtime.arrays import Floats, Indices

SOLUTE, SOLVENT, STERN = 1, 2, 3
"""The tags of the regions."""

MOLECULAR_SURFACE, OUTER_BOUNDARY, STERN_SURFACE = 1, 2, 3
"""The tags of the facets."""

EDGES = np.array([[2, 3], [1, 3], [1, 2], [0, 3], [0, 2], [0, 1]])
"""The ends of the edges on which the last six nodes of a curved cell lie, in Basix's order."""


@dataclass(frozen=True, eq=False)
class MeshPlan:
    """All that a mesh of ours is made for. The mesher takes nothing else, and mesh files keep it.

    Attributes:
        atoms: Their positions and radii give the surface; the magnitudes of their charges, its edges.
        stern_radius: Å; zero without a layer.
        degree: Of the elements; cells are curved from 2.
        center: (3,), Å, of the outer boundary.
        far_radius: Å, of the outer boundary.
    """

    atoms: Atoms
    settings: MeshSettings
    stern_radius: float
    degree: int
    center: Floats
    far_radius: float


@dataclass(frozen=True, eq=False)
class Tetrahedra:
    """A whole mesh, or a rank's share of its nodes and cells.

    Attributes:
        nodes: (n, 3), Å.
        cells: (m, 4) if flat or (m, 10) if curved: numbers of nodes in the whole mesh.
        regions: (m,), the tag of each cell.
    """

    nodes: Floats
    cells: Indices
    regions: Indices


@dataclass(frozen=True, eq=False)
class Domain:
    """A DOLFINx mesh, its regions, and the facets of this rank's own cells as (cell, local facet) pairs.

    The solver's meshes have no ghost cells.

    Attributes:
        interface_facets: (f, 2) on the molecular surface, seen from the solute.
        stern_facets: On the Stern surface, seen from the layer.
        far_facets: On the outer boundary.
    """

    mesh: Mesh
    cell_tags: MeshTags
    interface_facets: Indices
    stern_facets: Indices
    far_facets: Indices

    @property
    def regions(self) -> Indices:
        """The tag of each cell of this rank."""
        return self.cell_tags.values


@dataclass(frozen=True, eq=False)
class MolecularMesh:
    """A body-fitted mesh in Å, with the ghost cells that integrals over inner facets need.

    Attributes:
        mesh: Tetrahedra, spread over the ranks.
        cell_tags: 1 solute, 2 solvent, 3 Stern layer; ghosts included.
        facet_tags: 1 molecular surface, 2 outer boundary, 3 Stern surface; ghosts included.
    """

    mesh: Mesh
    cell_tags: MeshTags
    facet_tags: MeshTags


def global_indices(indices: IndexMap) -> Indices:
    """Return the global number of each index that this rank holds: the owned ones, and then the ghosts."""
    return np.concatenate([np.arange(*indices.local_range), indices.ghosts], dtype=np.int64)
