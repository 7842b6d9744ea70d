"""The cells of a mesh, sorted by their tags into the solute and the regions outside it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from egr_fem.model.mesh import SOLUTE, SOLVENT, Domain
from egr_fem.recovery.halo import Vertices
from egr_fem.runtime.arrays import Indices
from egr_fem.runtime.collective import together
from egr_fem.runtime.errors import InputError


@dataclass(frozen=True)
class TaggedMesh:
    """A mesh with the cells that this rank owns, by region.

    Attributes:
        mesh: The DOLFINx mesh.
        vertices: Its vertices, with the ranks that share them.
        scale: The unit of its coordinates, in Å.
        solute: The cells of the solute.
        outside: The cells of each other region, under the region's tag. Every rank has the same keys.
        tags: The tags of the cells on all ranks, in order.
    """

    mesh: Mesh
    vertices: Vertices
    scale: float
    solute: Indices
    outside: dict[int, Indices]
    tags: list[int]

    def require(self, name: str, tags: Collection[int]) -> None:
        """Refuse the `tags` that the argument `name` gave, unless a cell on some rank has one of them."""
        if set(tags).isdisjoint(self.tags):
            raise InputError(f"no cell has the {name} {min(tags)}; the cells' tags are {self.tags}")


def sort_cells(
    mesh: Mesh,
    cell_tags: MeshTags | None,
    solute_tags: Collection[int],
    materials: Mapping[int, object],
    scale: float = 1.0,
) -> TaggedMesh:
    """Sort the cells of a user's mesh into regions. Collective.

    Args:
        mesh: The mesh, which must consist of tetrahedra.
        cell_tags: The tags of its cells. With None, all cells have the solvent's default tag.
        solute_tags: The tags of the solute's cells.
        materials: The material of each tag outside the solute. Tags of equal materials form one region,
            which goes by the smallest of them.
        scale: The unit of the mesh's coordinates, in Å.
    """
    with together(mesh.comm):
        cells, values = _owned_tags(mesh, cell_tags)
    present = all_tags(mesh, values)
    named = [tag for tag in present if tag in materials]
    outside = {}
    for tag in named:
        alike = [other for other in named if materials[other] == materials[tag]]
        if tag == alike[0]:
            outside[tag] = cells[np.isin(values, alike)]
    solute = cells[np.isin(values, list(solute_tags))]
    return TaggedMesh(mesh, Vertices(mesh), scale, solute, outside, present)


def cells_of(domain: Domain) -> TaggedMesh:
    """Sort the cells of the solver's own mesh, on which each tag is a region. Collective."""
    present = all_tags(domain.mesh, domain.regions)
    outside: dict[int, Indices] = {tag: np.flatnonzero(domain.regions == tag) for tag in present}
    solute = outside.pop(SOLUTE)
    return TaggedMesh(domain.mesh, Vertices(domain.mesh), 1.0, solute, outside, present)


def all_tags(mesh: Mesh, values: Indices) -> list[int]:
    """Return the distinct tags on all ranks, in order. Collective."""
    return sorted({tag for found in mesh.comm.allgather(np.unique(values).tolist()) for tag in found})


def _owned_tags(mesh: Mesh, cell_tags: MeshTags | None) -> tuple[Indices, Indices]:
    """Return the tagged cells that this rank owns, and their tags."""
    if (kind := mesh.topology.cell_type.name) != "tetrahedron":
        raise InputError(f"recovery needs a 3D mesh of tetrahedra, and this one's cell type is {kind}")
    if mesh.geometry.x.dtype != np.float64:
        raise InputError(f"recovery needs a mesh in double precision, not {mesh.geometry.x.dtype}")
    count = mesh.topology.index_map(3).size_local
    if cell_tags is None:
        return np.arange(count), np.full(count, SOLVENT)
    if getattr(cell_tags, "dim", None) != 3:
        raise InputError("cell_tags must be DOLFINx MeshTags of the cells, of dimension 3")
    if cell_tags.topology.index_map(3) is not mesh.topology.index_map(3):
        raise InputError("cell_tags belong to another mesh; for functions on submeshes, give mesh=parent")
    owned = cell_tags.indices < count
    return cell_tags.indices[owned], cell_tags.values[owned]
