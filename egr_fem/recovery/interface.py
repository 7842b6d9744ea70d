"""The facets between the solute and the regions outside it, found without the mesh's facet topology."""

from dataclasses import dataclass

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from egr_fem.geometry.facets import CORNERS, facet_centers, facet_nodes
from egr_fem.model.mesh import MOLECULAR_SURFACE, Domain
from egr_fem.recovery.halo import marked_corners
from egr_fem.recovery.jumps import Targets
from egr_fem.recovery.problem import Tags, side_tags
from egr_fem.recovery.tagging import TaggedMesh, all_tags, cells_of, sort_cells
from egr_fem.recovery.weights import roughness
from egr_fem.runtime.arrays import Indices, Mask
from egr_fem.runtime.errors import InputError


@dataclass(frozen=True)
class Interface:
    """This rank's share of the interface, which is the f facets of the solute cells that it owns.

    Attributes:
        tagged: The mesh and its regions.
        facets: The solute's cell and the local facet number of each facet, (f, 2).
        seeds: The vertices of each facet, (f, 3).
        targets: The centres of the facets, in Å.
        beside: For each region that touches the solute on any rank, the rows of the facets beside it.
    """

    tagged: TaggedMesh
    facets: Indices
    seeds: Indices
    targets: Targets
    beside: dict[int, Indices]


def interface_of(domain: Domain) -> Interface:
    """Return the interface of the solver's own mesh, whose facets are already known. Collective."""
    facets, outer = domain.interfaces[MOLECULAR_SURFACE]
    return _on_facets(cells_of(domain), facets, _rows_by_tag(domain.mesh, outer))


def solute_interface(tagged: TaggedMesh) -> Interface:
    """Find the facets between the solute and the other regions. There need not be any. Collective."""
    corners = tagged.vertices.corners
    inner = _touched(tagged, corners.take(tagged.solute, axis=0))
    outer = _touched(tagged, *(corners.take(cells, axis=0) for cells in tagged.outside.values()))
    facets, tags = _shared_facets(tagged, inner & outer)
    return _on_facets(tagged, facets, _rows_by_tag(tagged.mesh, tags))


def find_interface(mesh: Mesh, cell_tags: MeshTags, solute_tag: Tags, solvent_tag: Tags) -> Interface:
    """Find the facets between the cells of two sets of tags, in the mesh's own unit of length. Collective."""
    solute, solvent = side_tags(solute_tag, solvent_tag)
    tagged = sort_cells(mesh, cell_tags, solute, dict.fromkeys(solvent))
    tagged.require("solute_tag", solute)
    tagged.require("solvent_tag", solvent)
    interface = solute_interface(tagged)
    require_facets(interface)
    return interface


def require_facets(interface: Interface) -> None:
    """Refuse an interface that has no facet on any rank."""
    if not interface.beside:
        raise InputError("there is no interface: the solute and the solvent share no facet")


def after_move(interface: Interface) -> Interface:
    """Return the same facets, at the places to which the mesh's nodes have moved. Collective."""
    return _on_facets(interface.tagged, interface.facets, interface.beside)


def _on_facets(tagged: TaggedMesh, facets: Indices, beside: dict[int, Indices]) -> Interface:
    """Measure the facets, and convert their geometry to Å. Collective."""
    mesh = tagged.mesh
    points, normals, areas = facet_centers(mesh, facets)
    seeds = _vertices_of(tagged, facets)
    rough = roughness(tagged.vertices, seeds, mesh.geometry.x[facet_nodes(mesh, facets)], points, normals)
    targets = Targets(tagged.scale * points, normals, tagged.scale**2 * areas, rough)
    return Interface(tagged, facets, seeds, targets, beside)


def _vertices_of(tagged: TaggedMesh, facets: Indices) -> Indices:
    return tagged.vertices.corners[facets[:, :1], CORNERS[facets[:, 1]]]


def _touched(tagged: TaggedMesh, *lists: Indices) -> Mask:
    """Return which of this rank's vertices are in one of the `lists` of any rank. Collective."""
    marks = {0: np.zeros(len(tagged.vertices.ids), bool)}
    for vertices in lists:
        marks[0][vertices] = True
    tagged.vertices.spread(marks)
    return marks[0]


def _marked_facets(corners: Indices, cells: Indices, marked: Mask) -> Indices:
    """Return the facets (f, 2) of `cells` whose three vertices are all marked."""
    cells = cells[marked_corners(marked, corners.take(cells, axis=0)) >= 3]
    rows, local = np.nonzero(marked[corners[cells]][:, CORNERS].all(axis=2))
    return np.column_stack([cells[rows], local]).astype(np.int32)


def _rows_by_tag(mesh: Mesh, tags: Indices) -> dict[int, Indices]:
    """Return `Interface.beside`, given the tag of the region beyond each facet. Collective."""
    return {tag: np.flatnonzero(tags == tag) for tag in all_tags(mesh, tags)}


def _shared_facets(tagged: TaggedMesh, marked: Mask) -> tuple[Indices, Indices]:
    """Return the solute's facets (f, 2) that another region has too, and that region's tag (f,). Collective.

    Only facets whose vertices are all `marked` are compared. The cell across a facet may be another rank's.
    """
    vertices = tagged.vertices
    # Each row holds the three vertices of a facet of an outer region, and then that region's tag.
    outer = np.empty((0, 4), np.int64)
    for tag, cells in tagged.outside.items():
        corners = _vertices_of(tagged, _marked_facets(vertices.corners, cells, marked))
        outer = np.vstack([outer, np.column_stack([corners, np.full(len(corners), tag)])])
    shared = {rank: np.isin(outer[:, :3], common).all(axis=1) for rank, common in vertices.shared.items()}
    outer[:, :3] = vertices.ids[outer[:, :3]]
    outer = np.vstack([outer, *vertices.swap({rank: outer[rows] for rank, rows in shared.items()}).values()])

    candidates = _marked_facets(vertices.corners, tagged.solute, marked)
    count = len(candidates)
    faces = np.sort(np.vstack([vertices.ids[_vertices_of(tagged, candidates)], outer[:, :3]]))
    # The sort is stable, so a facet of the solute comes just before the same facet of an outer region.
    order = np.lexsort(faces.T)
    first, second = order[:-1], order[1:]
    twins = np.flatnonzero((faces[first] == faces[second]).all(axis=1) & (first < count) & (second >= count))
    twins = twins[np.argsort(first[twins])]
    return candidates[first[twins]], outer[second[twins] - count, 3]
