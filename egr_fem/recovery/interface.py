"""The facets between the solute's cells and the solvent's, found without the mesh's facet topology."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from egr_fem.geometry.facets import CORNERS, facet_centers, facet_nodes
from egr_fem.model.mesh import SOLUTE, Domain
from egr_fem.recovery.halo import Vertices
from egr_fem.recovery.jumps import Targets
from egr_fem.recovery.weights import roughness
from egr_fem.runtime.arrays import Indices, Mask
from egr_fem.runtime.collective import together
from egr_fem.runtime.errors import InputError

type Tags = int | Iterable[int]


@dataclass(frozen=True)
class Interface:
    """This rank's share of the interface: the facets of the solute cells that it owns.

    Attributes:
        cells: The owned cells of "solvent" and of "solute".
        facets: (f, 2) solute cell and local facet.
        seeds: (f, 3), the facets' vertices.
    """

    mesh: Mesh
    vertices: Vertices
    cells: dict[str, Indices]
    facets: Indices
    seeds: Indices
    targets: Targets


def interface_of(domain: Domain) -> Interface:
    """Return the interface of our own mesh, which knows its facets already. Collective."""
    in_solute = domain.regions == SOLUTE
    sides: dict[str, Indices] = {"solute": np.flatnonzero(in_solute), "solvent": np.flatnonzero(~in_solute)}
    return _on_facets(domain.mesh, Vertices(domain.mesh), sides, domain.interface_facets)


def after_move(interface: Interface) -> Interface:
    """Return the same facets where the mesh's nodes are now. Collective."""
    return _on_facets(interface.mesh, interface.vertices, interface.cells, interface.facets)


def _on_facets(mesh: Mesh, vertices: Vertices, sides: dict[str, Indices], facets: Indices) -> Interface:
    points, normals, areas = facet_centers(mesh, facets)
    seeds = vertices.corners[facets[:, :1], CORNERS[facets[:, 1]]]
    rough = roughness(vertices, seeds, mesh.geometry.x[facet_nodes(mesh, facets)], points, normals)
    return Interface(mesh, vertices, sides, facets, seeds, Targets(points, normals, areas, rough))


def find_interface(mesh: Mesh, cell_tags: MeshTags, solute_tag: Tags, solvent_tag: Tags) -> Interface:
    """Find the interface. Collective."""
    with together(mesh.comm):
        tags = {
            "solute": tag_numbers("solute_tag", solute_tag),
            "solvent": tag_numbers("solvent_tag", solvent_tag),
        }
        if both := tags["solute"] & tags["solvent"]:
            raise InputError(f"the tag {min(both)} is given for both the solute and the solvent")
        cells, values = _owned_tags(mesh, cell_tags)
    vertices = Vertices(mesh)
    sides = {name: cells[np.isin(values, list(numbers))] for name, numbers in tags.items()}
    facets = _facets_between(vertices, sides["solute"], sides["solvent"])
    reports = mesh.comm.allgather((len(facets), np.unique(values).tolist()))
    present = sorted({tag for _, found in reports for tag in found})
    for name, numbers in tags.items():
        if not numbers.intersection(present):
            raise InputError(f"no cell has the {name}_tag {min(numbers)}; the cells' tags are {present}")
    if not any(count for count, _ in reports):
        raise InputError("there is no interface: the solute and the solvent share no facet")
    return _on_facets(mesh, vertices, sides, facets)


def tag_numbers(name: str, tags: Tags) -> set[int]:
    """Return the tags that the argument `name` gave."""
    numbers = list(tags) if isinstance(tags, Iterable) else [tags]
    if not numbers or not all(isinstance(number, Integral) for number in numbers):
        raise InputError(f"{name} must be a whole number or several, not {tags!r}")
    return set(map(int, numbers))


def _owned_tags(mesh: Mesh, cell_tags: MeshTags) -> tuple[Indices, Indices]:
    """Return the tagged cells that this rank owns, and their tags."""
    if (kind := mesh.topology.cell_type.name) != "tetrahedron":
        raise InputError(f"recovery needs a mesh of tetrahedra, and this one's cell type is {kind}")
    if mesh.geometry.x.dtype != np.float64:
        raise InputError(f"recovery needs a mesh in double precision, not {mesh.geometry.x.dtype}")
    if getattr(cell_tags, "dim", None) != 3:
        raise InputError("cell_tags must be DOLFINx MeshTags of the cells, of dimension 3")
    if cell_tags.topology.index_map(3) is not mesh.topology.index_map(3):
        raise InputError("cell_tags belong to another mesh; for functions on submeshes, give mesh=parent")
    owned = cell_tags.indices < mesh.topology.index_map(3).size_local
    return cell_tags.indices[owned], cell_tags.values[owned]


def tagged_cells(mesh: Mesh, cell_tags: MeshTags, name: str, tags: Tags) -> Indices:
    """Return this rank's own cells that have one of the `tags`, which the argument `name` gave. Local."""
    cells, values = _owned_tags(mesh, cell_tags)
    return cells[np.isin(values, list(tag_numbers(name, tags)))]


def _facets_between(vertices: Vertices, solute: Indices, solvent: Indices) -> Indices:
    """Match the faces whose vertices all touch both sides; a neighbour's solvent faces count too."""
    marks = {side: np.zeros(len(vertices.ids), bool) for side in range(2)}
    marks[0][vertices.corners[solute]] = marks[1][vertices.corners[solvent]] = True
    vertices.spread(marks)
    facets, inner = _marked_faces(vertices.corners, solute, marks[0] & marks[1])
    outer = _marked_faces(vertices.corners, solvent, marks[0] & marks[1])[1]
    outgoing = {
        rank: vertices.ids[outer[np.isin(outer, common).all(axis=1)]]
        for rank, common in vertices.shared.items()
    }
    faces = np.sort(np.vstack([vertices.ids[inner], vertices.ids[outer], *vertices.swap(outgoing).values()]))
    order = np.lexsort(faces.T)  # stable, so a solute face comes just before its twin
    twins = (faces[order[:-1]] == faces[order[1:]]).all(axis=1) & (order[1:] >= len(inner))
    first = np.sort(order[:-1][twins])
    return facets[first[first < len(inner)]]


def _marked_faces(corners: Indices, cells: Indices, marked: Mask) -> tuple[Indices, Indices]:
    """Return the (cell, local facet) pairs whose three vertices are marked, and those vertices."""
    rows, local = np.nonzero(marked[corners[cells]][:, CORNERS].all(axis=2))
    return np.column_stack([cells[rows], local]).astype(np.int32), corners[cells[rows, None], CORNERS[local]]
