"""The mesh that we hand to a user's own solver, and the way from it back to a mesh of our solver."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import numpy.typing as npt

from egr_fem.geometry.facets import CORNERS, facet_nodes
from egr_fem.meshing.distributed import distribute, refining
from egr_fem.meshing.distributed.curving import curve
from egr_fem.meshing.pipeline import make_domain, planned_surfaces
from egr_fem.meshing.quality import lies_on
from egr_fem.model.mesh import Domain, MeshPlan
from egr_fem.model.regions import REGIONS
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.collective import together
from egr_fem.runtime.compat import cell_nodes
from egr_fem.runtime.errors import InputError
from egr_fem.runtime.index_maps import summed

if TYPE_CHECKING:
    from mpi4py import MPI

    from dolfinx.mesh import Mesh, MeshTags

CLOSED = 1e-8
"""The area vectors of a closed surface add up to less than this share of its area, despite rounding."""


@dataclass(frozen=True, eq=False)
class MolecularMesh:
    """A body-fitted mesh in Å, with the ghost cells that integrals over inner facets need.

    `solve` and `Solver` take it as `mesh=`, also after you have moved its nodes.

    Attributes:
        mesh: The tetrahedra, spread over the ranks.
        cell_tags: The tag of each cell, ghosts included: 1 in the solute, 2 in the solvent, 3 in a
            Stern layer, and 4 in a membrane's lipid.
        facet_tags: The tagged facets, ghosts included: 1 on the molecular surface, 2 on the outer boundary,
            3 on the Stern surface, and 4 between the lipid and the water.
        plan: The record of the atoms and options that the mesh was made for. Its content is not public.
    """

    mesh: Mesh
    cell_tags: MeshTags
    facet_tags: MeshTags
    plan: MeshPlan | None = field(default=None, repr=False)

    def refine(self, cells: npt.ArrayLike) -> MolecularMesh:
        """Return a mesh in which the edges of some cells are halved. Collective.

        Neighbouring cells are split as far as a conforming mesh needs. New nodes of the molecular and the
        Stern surface are put on the exact surfaces, curved cells stay curved, and the tags are kept.
        The new mesh is partitioned anew, and this one is left as it is.

        Args:
            cells: This rank's marked cells, as local indices. They may be none, and may include ghosts.

        Raises:
            InputError: If an index is not that of a cell, or if the mesh has left its exact surface.
        """
        comm = self.mesh.comm
        marked = _marked_cells(self.mesh, cells)
        if self.plan is None:
            raise InputError(
                "only a mesh from molecular_mesh can be refined, since others lack an exact surface"
            )
        surfaces = planned_surfaces(comm, self.plan)
        coarse = as_domain(self)
        if not lies_on(coarse, surfaces):
            raise InputError(
                "the mesh's nodes have been moved off the molecular surface, to which refining would return "
                "them; refine the mesh before you deform it"
            )
        fine = refining.refine_cells(coarse, marked, surfaces)
        return _from_domain(curve(fine, surfaces) if self.plan.degree > 1 else fine, self.plan)


def make_molecular_mesh(comm: MPI.Comm, plan: MeshPlan) -> MolecularMesh:
    """Return the planned mesh for a user's own forms. Collective."""
    return _from_domain(make_domain(comm, plan, planned_surfaces(comm, plan)), plan)


def as_domain(data: MolecularMesh) -> Domain:
    """Return a copy without ghost cells, in which each rank's cells keep their order. Collective."""
    with together(data.mesh.comm):
        regions = _owned_regions(data)
    domain = distribute.domain_of(distribute.without_ghost_cells(data.mesh), regions)
    _require_untangled(domain)
    return domain


def _require_untangled(domain: Domain) -> None:
    """Refuse a mesh in which a node has been moved through the opposite face of one of its cells. Collective.

    A cell's vertices may come in either orientation. But the area vectors of the faces opposite an inner
    vertex, each turned away from that vertex, add up to zero only if those faces enclose it.
    """
    geometry = domain.mesh.geometry
    cells = cell_nodes(geometry)[:, :4]
    sums: Floats = np.zeros((len(geometry.x), 5))
    for local, face in enumerate(CORNERS):
        a, b, c = (geometry.x[cells[:, k]] - geometry.x[cells[:, local]] for k in face)
        areas = np.cross(b - a, c - a)
        areas *= np.sign(np.einsum("cx,cx->c", areas, a))[:, None]
        np.add.at(sums[:, :4], cells[:, local], np.column_stack([areas, np.linalg.norm(areas, axis=1)]))
    sums[facet_nodes(domain.mesh, domain.far_facets), 4] = 1.0
    sums = summed(geometry.index_map(), sums)[: geometry.index_map().size_local]
    tangled = (np.linalg.norm(sums[:, :3], axis=1) > CLOSED * sums[:, 3]) & (sums[:, 4] == 0)
    if count := domain.mesh.comm.allreduce(int(tangled.sum())):
        raise InputError(
            f"the mesh is tangled: cells are inverted at {count} of its vertices; move its nodes less"
        )


def _from_domain(domain: Domain, plan: MeshPlan) -> MolecularMesh:
    return MolecularMesh(*distribute.with_ghost_cells(domain), plan)


def _owned_regions(data: MolecularMesh) -> Indices:
    """Return the tag of each cell that this rank owns, and refuse a mesh that the solver cannot take."""
    topology = data.mesh.topology
    if (kind := topology.cell_type.name) != "tetrahedron":
        raise InputError(f"the solver needs a mesh of tetrahedra, and this one's cell type is {kind}")
    if data.mesh.geometry.x.dtype != np.float64 or cell_nodes(data.mesh.geometry).shape[1] not in (4, 10):
        raise InputError("the solver needs flat or quadratic cells, with coordinates in double precision")
    if not np.isfinite(data.mesh.geometry.x).all():
        raise InputError("some of the mesh's coordinates are not finite numbers")
    tags = data.cell_tags
    if getattr(tags, "dim", None) != 3 or tags.topology.index_map(3) is not topology.index_map(3):
        raise InputError("cell_tags must be DOLFINx MeshTags of this mesh's cells")
    regions = np.zeros(topology.index_map(3).size_local, np.int32)
    owned = tags.indices < len(regions)
    regions[tags.indices[owned]] = tags.values[owned]
    if not np.isin(regions, list(REGIONS)).all():
        known = ", ".join(f"{tag} ({kind.name})" for tag, kind in REGIONS.items())
        raise InputError(f"every cell must have one of the tags {known}")
    return regions


def _marked_cells(mesh: Mesh, cells: npt.ArrayLike) -> Mask:
    """Return which of this rank's own cells any rank has marked. Collective."""
    cell_map = mesh.topology.index_map(3)
    marks = np.zeros(cell_map.size_local + cell_map.num_ghosts)
    with together(mesh.comm):
        indices = np.asarray(cells)
        if indices.size and (
            indices.dtype.kind not in "iu" or indices.min() < 0 or indices.max() >= len(marks)
        ):
            raise InputError(
                f"the cells to refine must be local indices from 0 to {len(marks) - 1}; "
                "np.flatnonzero gives those of a mask"
            )
        marks[indices.astype(np.int64)] = 1.0
    return summed(cell_map, marks)[: cell_map.size_local] > 0
