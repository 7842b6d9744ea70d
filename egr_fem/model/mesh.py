"""A tagged tetrahedral mesh: as plain arrays on one rank, and spread over the ranks in DOLFINx."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from egr_fem.runtime.arrays import Array

SOLUTE = 1
SOLVENT = 2
STERN = 3
"""The tags of the regions."""

EDGES = np.array([[2, 3], [1, 3], [1, 2], [0, 3], [0, 2], [0, 1]])
"""The ends of the edges on which the last six nodes of a curved cell lie, in Basix's order."""


@dataclass(frozen=True, eq=False)
class Tetrahedra:
    """A whole mesh, or a rank's share of its nodes and cells.

    Attributes:
        nodes: (n, 3), Å.
        cells: (m, 4) if flat or (m, 10) if curved: numbers of nodes in the whole mesh.
        regions: (m,), the tag of each cell.
    """

    nodes: Array
    cells: Array
    regions: Array


@dataclass(frozen=True, eq=False)
class Domain:
    """A DOLFINx mesh without ghost cells, its regions, and this rank's facets as (cell, local facet) pairs.

    Attributes:
        interface: On the molecular surface, seen from the solute.
        stern: On the Stern surface, seen from the layer.
        far: On the outer boundary.
    """

    mesh: Any
    cell_tags: Any
    interface: Array
    stern: Array
    far: Array

    @property
    def regions(self) -> Array:
        """The tag of each cell of this rank."""
        tags: Array = self.cell_tags.values
        return tags
