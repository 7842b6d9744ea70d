"""The counts and quality of a distributed mesh, and the atoms in its solute. All calls are collective."""

import math

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np

from egr_fem.geometry.facets import facet_closures, facet_corners, facet_vertices
from egr_fem.geometry.surface import Surface, depths
from egr_fem.geometry.vectors import Vector, area_normal, distance, dot, minus, row
from egr_fem.meshing.plan import Surfaces
from egr_fem.meshing.surface.shells import Shells, connected_sets
from egr_fem.meshing.volume.jacobian import WORK_ROWS, flat_jacobian, jacobian_bound
from egr_fem.meshing.volume.slivers import radius_ratio
from egr_fem.model.diagnostics import MeshReport
from egr_fem.model.mesh import EDGES, MEMBRANE, SOLVENT, Domain, global_indices
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.collective import from_root, together
from egr_fem.runtime.compat import cell_nodes
from egr_fem.runtime.errors import InputError
from egr_fem.runtime.index_maps import summed
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

ON_SURFACE = 1e-3
"""A node within this distance of its surface, in Å, lies on it. PQR files give positions no better."""

DEFORMED = 0.005
"""An interface has been deformed if its corners lie farther than this from the surface on average, in Å.

Our mesher leaves a few corners off the surface, which add up to a small part of this."""

GAP_REACH = 5.0
"""A distance from the surface is measured up to this, in Å."""


def measure(domain: Domain, center: Floats, relaxed: int) -> MeshReport:
    """Return the mesh's report, and refuse a broken mesh."""
    mesh = domain.mesh
    comm = mesh.comm
    _require_surrounded_solute(domain)
    worst_quality, total_quality, worst_jacobian = _cell_figures(mesh.geometry.x, cell_nodes(mesh.geometry))
    worst_quality = comm.allreduce(worst_quality, MPI.MIN)
    if not worst_quality > 0:
        raise InputError("the mesh has flat cells")
    far = np.linalg.norm(facet_corners(mesh, domain.far_facets) - center, axis=2)
    count = mesh.topology.index_map(3).size_global
    triangles = facet_vertices(mesh, domain.interface_facets)
    cones, sharpest = _facet_figures(mesh.geometry.x, triangles, center)
    volumes = _enclosed_volumes(domain, triangles, cones)
    return MeshReport(
        cells=count,
        facets=comm.allreduce(len(triangles)),
        components=int(np.sum(volumes > 0)),
        cavities=int(np.sum(volumes <= 0)),
        far_radius=float(comm.allreduce(far.sum()) / comm.allreduce(far.size)),
        smallest_angle=math.degrees(math.acos(min(comm.allreduce(sharpest, MPI.MAX), 1.0))),
        worst_quality=worst_quality,
        mean_quality=comm.allreduce(total_quality) / count,
        worst_jacobian=comm.allreduce(worst_jacobian, MPI.MIN),
        relaxed_edges=relaxed,
    )


def count_relaxed(domain: Domain, surfaces: Surfaces) -> int:
    """Count the nodes of the interfaces that do not lie on their exact surfaces."""
    geometry = domain.mesh.geometry
    node_map = geometry.index_map()
    count = 0
    for tag, surface in surfaces.items():
        facets = domain.interfaces[tag].pairs
        uses = np.bincount(facet_closures(domain.mesh, facets).ravel(), minlength=len(geometry.x))
        owned = np.flatnonzero(summed(node_map, uses)[: node_map.size_local])
        gaps = depths(surface, geometry.x[owned], 2 * ON_SURFACE)
        count += int(np.sum(np.abs(gaps) > ON_SURFACE))
    return int(domain.mesh.comm.allreduce(count))


def mean_gap(domain: Domain, tag: int, surface: Surface) -> float:
    """Return the mean distance in Å from the corners of an interface's facets to an exact surface."""
    corners = facet_corners(domain.mesh, domain.interfaces[tag].pairs).reshape(-1, 3)
    own = np.array([np.abs(depths(surface, corners, GAP_REACH)).sum(), len(corners)])
    total, count = domain.mesh.comm.allreduce(own)
    return float(total / max(count, 1))


def lies_on(domain: Domain, surfaces: Surfaces) -> bool:
    """Tell whether the interfaces are still on the exact surfaces, or their nodes have been moved."""
    return all(mean_gap(domain, tag, surface) <= DEFORMED for tag, surface in surfaces.items())


def gather_surface(domain: Domain) -> Shells | None:
    """Return the molecular surface on rank 0."""
    mesh = domain.mesh
    vertices = facet_vertices(mesh, domain.interface_facets)
    own = (mesh.geometry.input_global_indices[vertices], mesh.geometry.x[vertices])
    pieces = pkl5.Intracomm(mesh.comm).gather(own)
    with together(mesh.comm):
        return _join_pieces(pieces) if pieces else None


def outside_solute(comm: MPI.Comm, shells: Shells | None, points: Floats) -> Mask:
    """Return which of (n, 3) points lie outside the surface that `gather_surface` left on rank 0."""

    def work() -> Mask:
        assert shells
        around = shells.around(points)
        return (around < 0) | (shells.volumes[around] < 0)

    return from_root(comm, work)


def _require_surrounded_solute(domain: Domain) -> None:
    comm = domain.mesh.comm
    if not comm.allreduce(len(domain.interface_facets)):
        raise InputError("the mesh has no facet between a solute and a solvent cell")
    exposed = comm.allreduce(
        int(np.sum(~np.isin(domain.regions[domain.far_facets[:, 0]], (SOLVENT, MEMBRANE))))
    )
    if exposed:
        raise InputError(
            f"the solvent must surround the solute and share its nodes, but {exposed} facets lie open"
        )


def _join_pieces(pieces: list[tuple[Indices, Floats]]) -> Shells:
    numbers = np.concatenate([piece[0] for piece in pieces])
    corners = np.concatenate([piece[1] for piece in pieces])
    _, first, triangles = np.unique(numbers, return_index=True, return_inverse=True)
    return Shells.of(corners.reshape(-1, 3)[first], triangles.reshape(-1, 3))


def _enclosed_volumes(domain: Domain, triangles: Indices, cones: Floats) -> Floats:
    """Return the signed volume in each closed piece of the surface, from those of its triangles' `cones`.

    Each rank joins its own triangles into patches, and only the patches and their seams travel.
    """
    comm = domain.mesh.comm
    node_map = domain.mesh.geometry.index_map()
    count = node_map.size_local + node_map.num_ghosts
    roots = connected_sets(triangles.astype(np.int64), count)
    numbers = global_indices(node_map)
    patches = np.flatnonzero(np.bincount(roots[triangles[:, 0]]))
    volumes = np.bincount(roots[triangles[:, 0]], cones)[patches]
    uses = np.bincount(triangles.ravel(), minlength=count)
    shared = np.flatnonzero((uses > 0) & (summed(node_map, uses) > uses))
    seams = np.column_stack([numbers[shared], numbers[roots[shared]]])
    return _joined_volumes(comm.allgather((numbers[patches], volumes, seams)))


def _joined_volumes(pieces: list[tuple[Indices, Floats, Indices]]) -> Floats:
    """Add up the volumes of patches that seams (s, 2) connect; both are given by nodes of the whole mesh."""
    patches, volumes, seams = map(np.concatenate, zip(*pieces, strict=True))
    nodes = np.unique(np.r_[patches, seams.ravel()])
    roots = connected_sets(np.ascontiguousarray(np.searchsorted(nodes, seams[:, [0, 1, 1]])), len(nodes))
    _, shells = np.unique(roots[np.searchsorted(nodes, patches)], return_inverse=True)
    return np.bincount(shells, volumes)


@kernel
def _facet_figures(nodes: Floats, triangles: Indices, center: Floats) -> tuple[Floats, float]:
    """Return the signed volume of each triangle's cone from the centre, and the cosine of the least angle."""
    cones = np.empty(len(triangles))
    sharpest = -1.0
    for t in range(len(triangles)):
        a = row(nodes, triangles[t, 0])
        b = row(nodes, triangles[t, 1])
        c = row(nodes, triangles[t, 2])
        cones[t] = dot(area_normal(a, b, c), minus(a, (center[0], center[1], center[2]))) / 6
        sharpest = max(sharpest, _cosine(a, b, c), _cosine(b, c, a), _cosine(c, a, b))
    return cones, sharpest


@inner_kernel
def _cosine(apex: Vector, a: Vector, b: Vector) -> float:
    return dot(minus(a, apex), minus(b, apex)) / (distance(a, apex) * distance(b, apex))


@kernel
def _cell_figures(nodes: Floats, cells: Indices) -> tuple[float, float, float]:
    """Return the least and the sum of the cells' qualities, and the least bound on a Jacobian."""
    work = np.empty((WORK_ROWS, 3))
    worst_quality = 1.0
    total_quality = 0.0
    worst_jacobian = 1.0
    for c in range(len(cells)):
        quality = abs(radius_ratio(nodes, cells[c]))
        worst_quality = min(worst_quality, quality)
        total_quality += quality
        if _is_bent(nodes, cells[c]):
            bound, _ = jacobian_bound(nodes, cells[c], flat_jacobian(nodes, cells[c]), work)
            worst_jacobian = min(worst_jacobian, bound)
    return worst_quality, total_quality, worst_jacobian


@inner_kernel
def _is_bent(nodes: Floats, cell: Indices) -> bool:
    for edge in range(len(cell) - 4):
        for axis in range(3):
            middle = (nodes[cell[EDGES[edge, 0]], axis] + nodes[cell[EDGES[edge, 1]], axis]) / 2
            if nodes[cell[4 + edge], axis] != middle:
                return True
    return False
