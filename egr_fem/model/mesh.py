"""A tagged tetrahedral mesh: what it is made for, its plain arrays, and its parts in DOLFINx."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from dolfinx.common import IndexMap
    from dolfinx.mesh import Mesh, MeshTags

    from egr_fem.model.atoms import Atoms
    from egr_fem.model.membrane import Membrane
    from egr_fem.model.settings import MeshSettings
    from egr_fem.runtime.arrays import Floats, Indices, Mask

SOLUTE, SOLVENT, STERN, MEMBRANE = 1, 2, 3, 4
"""The tags of the cells. `model.regions` has the table of their materials."""

MOLECULAR_SURFACE, OUTER_BOUNDARY, STERN_SURFACE, MEMBRANE_FACE = 1, 2, 3, 4
"""The tags of the facets."""

EDGES = np.array([[2, 3], [1, 3], [1, 2], [0, 3], [0, 2], [0, 1]])
"""The ends of the edges on which the last six nodes of a curved cell lie, in Basix's order."""


@dataclass(frozen=True, eq=False)
class MeshPlan:
    """Everything that determines one of our meshes. The mesher takes no other input, and mesh files keep it.

    Attributes:
        atoms: Their positions and radii define the surface, and their charges shorten the edges near them.
        settings: The kind of surface and the edge length.
        stern_radius: The thickness of the Stern layer in Å, or zero if there is none.
        degree: The degree of the elements. Cells are curved from degree 2.
        center: The centre (3,) of the outer boundary, in Å.
        far_radius: The radius of the outer boundary, in Å. It is enlarged if blocks or levels need the room.
        spots: Places where the molecular surface gets shorter edges, as rows (x, y, z, length, slope). At a
            distance d from a place, no edge is longer than length + slope × d before refinement.
        nonlinear: Whether the equation to be solved is nonlinear. It only enters the estimate of memory.
        levels: The rising heights z, in Å, of unbounded planes that no cell may cross.
        membrane: The slab whose faces are the `levels`, if any. Only its place and its probe matter here.
    """

    atoms: Atoms
    settings: MeshSettings
    stern_radius: float
    degree: int
    center: Floats
    far_radius: float
    spots: Floats = field(default_factory=lambda: np.empty((0, 5)))
    nonlinear: bool = False
    levels: Floats = field(default_factory=lambda: np.empty(0))
    membrane: Membrane | None = None


@dataclass(frozen=True, eq=False)
class Tetrahedra:
    """A whole mesh, or a rank's share of its nodes and cells.

    Attributes:
        nodes: The positions (n, 3), in Å.
        cells: The numbers of each cell's nodes in the whole mesh: (m, 4) if flat, or (m, 10) if curved.
        regions: The tag (m,) of each cell.
    """

    nodes: Floats
    cells: Indices
    regions: Indices


@dataclass(frozen=True, eq=False)
class Piece(Tetrahedra):
    """Some cells of a mesh. Unlike in a share of `Tetrahedra`, they refer to the rows of their own `nodes`.

    Attributes:
        keys: A number (n,) for each node, which is the same in all pieces that have the node.
    """

    keys: Indices

    def subset(self, chosen: Mask) -> Piece:
        """Return the `chosen` (m,) cells, with only the nodes that they use."""
        cells = self.cells[chosen]
        used = np.zeros(len(self.nodes), bool)
        used[cells] = True
        return Piece(self.nodes[used], (np.cumsum(used) - 1)[cells], self.regions[chosen], self.keys[used])


def joined(pieces: list[Piece]) -> Piece:
    """Return the cells of all `pieces` in order, with each node once and in the order of the keys."""
    pieces = [piece for piece in pieces if len(piece.cells)]
    if not pieces:
        return Piece(
            np.empty((0, 3)), np.empty((0, 4), np.int64), np.empty(0, np.int32), np.empty(0, np.int64)
        )
    all_keys = np.concatenate([piece.keys for piece in pieces])
    keys, first, rows = np.unique(all_keys, return_index=True, return_inverse=True)
    starts = np.cumsum([0] + [len(piece.keys) for piece in pieces])
    return Piece(
        np.concatenate([piece.nodes for piece in pieces])[first],
        np.concatenate([rows[start:][piece.cells] for piece, start in zip(pieces, starts, strict=False)]),
        np.concatenate([piece.regions for piece in pieces], dtype=np.int32),
        keys,
    )


class Facets(NamedTuple):
    """The f facets of an interface whose inner cells this rank owns.

    Attributes:
        pairs: The inner cell and its local facet number, (f, 2).
        outer: The tag (f,) of the region beyond each facet.
    """

    pairs: Indices
    outer: Indices


@dataclass(frozen=True, eq=False)
class Domain:
    """A distributed mesh with its regions and interfaces. The solver's meshes have no ghost cells.

    Attributes:
        mesh: The DOLFINx mesh.
        cell_tags: The region of each cell.
        interfaces: This rank's facets of each row of `INTERFACES`, by facet tag. They may be empty.
        far_facets: The (cell, local facet) pairs (f, 2) on the outer boundary.
    """

    mesh: Mesh
    cell_tags: MeshTags
    interfaces: dict[int, Facets]
    far_facets: Indices

    @property
    def regions(self) -> Indices:
        """The tag of each cell of this rank."""
        return self.cell_tags.values

    @property
    def interface_facets(self) -> Indices:
        """The (solute cell, local facet) pairs (f, 2) on the molecular surface."""
        return self.interfaces[MOLECULAR_SURFACE].pairs


def global_indices(indices: IndexMap) -> Indices:
    """Return the global number of each index that this rank holds: the owned ones, and then the ghosts."""
    return np.concatenate([np.arange(*indices.local_range), indices.ghosts], dtype=np.int64)
