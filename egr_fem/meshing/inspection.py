"""The counts and quality of a distributed mesh, and which atoms its solute holds."""

from mpi4py import MPI

import numpy as np

from egr_fem.geometry.facets import facet_corners, facet_vertices, geometry_element
from egr_fem.geometry.surface import Surface, depths
from egr_fem.meshing.surface.shells import Shells
from egr_fem.meshing.volume.jacobian import jacobian_bounds
from egr_fem.model.mesh import SOLVENT, Domain
from egr_fem.model.result import MeshReport
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.collective import from_root, together
from egr_fem.runtime.errors import InputError

ON_SURFACE = 1e-3
"""Å. A node within this of its surface lies on it; PQR files give positions no better."""


def measure(domain: Domain, center: Floats, relaxed: int) -> tuple[MeshReport, Shells | None]:
    """Return the mesh's report, and on rank 0 its molecular surface. Refuse a broken mesh. Collective."""
    mesh = domain.mesh
    comm = mesh.comm
    nodes = mesh.geometry.x
    cells = mesh.geometry.dofmaps[0]
    _require_surrounded_solute(domain)
    quality = _radius_ratios(nodes[cells[:, :4]])
    worst_quality = comm.allreduce(float(quality.min(initial=1.0)), MPI.MIN)
    if not worst_quality > 0:
        raise InputError("the mesh has flat cells")
    bounds = jacobian_bounds(nodes, cells.astype(np.int64)) if cells.shape[1] == 10 else np.ones(1)
    far = np.linalg.norm(facet_corners(mesh, domain.far_facets) - center, axis=2)
    count = comm.allreduce(len(cells))
    shells = _gather_surface(domain)
    facets, components, cavities, angle = comm.bcast(shells and _surface_figures(shells))
    report = MeshReport(
        cells=count,
        facets=facets,
        components=components,
        cavities=cavities,
        far_radius=float(comm.allreduce(far.sum()) / comm.allreduce(far.size)),
        smallest_angle=angle,
        worst_quality=worst_quality,
        mean_quality=float(comm.allreduce(quality.sum()) / count),
        worst_jacobian=comm.allreduce(float(bounds.min(initial=1.0)), MPI.MIN),
        relaxed_edges=relaxed,
    )
    return report, shells


def count_relaxed(domain: Domain, surfaces: list[Surface]) -> int:
    """Count the nodes of the molecular and the Stern surface that do not lie on the exact one. Collective."""
    geometry = domain.mesh.geometry
    closures = np.array(geometry_element(domain.mesh).entity_closure_dofs[2])
    strays = []
    for facets, surface in zip((domain.interface_facets, domain.stern_facets), surfaces, strict=False):
        nodes = np.unique(geometry.dofmaps[0][facets[:, :1], closures[facets[:, 1]]])
        gaps = depths(surface, geometry.x[nodes], 2 * ON_SURFACE)
        strays.append(geometry.index_map().local_to_global(nodes[np.abs(gaps) > ON_SURFACE].astype(np.int32)))
    # A node on the border between ranks is seen by each.
    return len(np.unique(np.concatenate(domain.mesh.comm.allgather(np.concatenate(strays)))))


def outside_solute(comm: MPI.Comm, shells: Shells | None, points: Floats) -> Mask:
    """Return which of (n, 3) points lie outside the surface that `measure` left on rank 0. Collective."""

    def work() -> Mask:
        assert shells
        around = shells.around(points)
        return (around < 0) | (shells.volumes[around] < 0)

    return from_root(comm, work)


def _require_surrounded_solute(domain: Domain) -> None:
    comm = domain.mesh.comm
    if not comm.allreduce(len(domain.interface_facets)):
        raise InputError("the mesh has no facet between a solute and a solvent cell")
    exposed = comm.allreduce(int(np.sum(domain.regions[domain.far_facets[:, 0]] != SOLVENT)))
    if exposed:
        raise InputError(
            f"the solvent must surround the solute and share its nodes, but {exposed} facets lie open"
        )


def _gather_surface(domain: Domain) -> Shells | None:
    mesh = domain.mesh
    vertices = facet_vertices(mesh, domain.interface_facets)
    pieces = mesh.comm.gather((mesh.geometry.input_global_indices[vertices], mesh.geometry.x[vertices]))
    with together(mesh.comm):
        return _join_pieces(pieces) if pieces else None


def _join_pieces(pieces: list[tuple[Indices, Floats]]) -> Shells:
    numbers = np.concatenate([piece[0] for piece in pieces])
    corners = np.concatenate([piece[1] for piece in pieces])
    _, first, triangles = np.unique(numbers, return_index=True, return_inverse=True)
    return Shells.of(corners.reshape(-1, 3)[first], triangles.reshape(-1, 3))


def _surface_figures(shells: Shells) -> tuple[int, int, int, float]:
    """Return the numbers of facets, components and cavities, and the smallest angle."""
    corners = shells.vertices[shells.triangles]
    edges = np.roll(corners, 1, axis=1) - corners
    edges /= np.linalg.norm(edges, axis=2, keepdims=True)
    sharpest = -np.einsum("fkx,fkx->fk", edges, np.roll(edges, 1, axis=1)).min()
    components = int(np.sum(shells.volumes > 0))
    angle = float(np.degrees(np.arccos(min(sharpest, 1.0))))
    return len(corners), components, len(shells.volumes) - components, angle


def _radius_ratios(corners: Floats) -> Floats:
    """Return 3 × inradius / circumradius of tetrahedra with (m, 4, 3) corners."""
    a, b, c = (corners[:, k] - corners[:, 0] for k in (1, 2, 3))
    bc = np.cross(b, c)
    ca = np.cross(c, a)
    ab = np.cross(a, b)
    areas = sum(np.linalg.norm(normal, axis=1) for normal in (bc, ca, ab, bc + ca + ab))
    center = sum(
        (edge**2).sum(axis=1, keepdims=True) * normal for edge, normal in ((a, bc), (b, ca), (c, ab))
    )
    return np.nan_to_num(6 * np.einsum("cx,cx->c", a, bc) ** 2 / (areas * np.linalg.norm(center, axis=1)))
