"""The quality of a distributed mesh, and whether it suits the atoms."""

from mpi4py import MPI

import numpy as np

from egr_fem.geometry.facets import facet_corners, facet_vertices
from egr_fem.meshing.surface.shells import Shells
from egr_fem.meshing.volume.jacobian import jacobian_bounds
from egr_fem.model.atoms import Atoms
from egr_fem.model.medium import Medium
from egr_fem.model.mesh import SOLVENT, STERN, Domain
from egr_fem.model.result import MeshReport
from egr_fem.runtime.arrays import Array
from egr_fem.runtime.collective import from_root
from egr_fem.runtime.errors import InputError


def inspect(domain: Domain, atoms: Atoms, medium: Medium, relaxed: int) -> MeshReport:
    """Measure the mesh; refuse it if it cannot be this molecule's. Collective.

    Only the molecular surface is gathered.
    """
    mesh = domain.mesh
    comm = mesh.comm
    geometry = mesh.geometry
    cells = mesh.geometry.dofmaps[0]
    _require_regions(domain, medium)
    quality = _radius_ratios(geometry.x[cells[:, :4]])
    bounds = jacobian_bounds(geometry.x, cells.astype(np.int64)) if cells.shape[1] == 10 else np.ones(1)
    far = np.linalg.norm(facet_corners(mesh, domain.far) - atoms.center, axis=2)
    count, quality_sum, far_count, far_sum = comm.allreduce(
        np.array([len(cells), quality.sum(), far.size, far.sum()])
    )
    worst_quality, worst_jacobian = (
        comm.allreduce(float(a.min(initial=1.0)), MPI.MIN) for a in (quality, bounds)
    )
    if not worst_quality > 0:
        raise InputError("the mesh has flat cells")
    vertices = facet_vertices(mesh, domain.interface)
    pieces = comm.gather((geometry.input_global_indices[vertices], geometry.x[vertices]))
    facets, components, cavities, angle = from_root(comm, lambda: _surface_figures(pieces, atoms))
    return MeshReport(
        cells=int(count),
        facets=facets,
        components=components,
        cavities=cavities,
        far_radius=float(far_sum / far_count),
        smallest_angle=angle,
        worst_quality=worst_quality,
        mean_quality=float(quality_sum / count),
        worst_jacobian=worst_jacobian,
        relaxed_edges=relaxed,
    )


def _require_regions(domain: Domain, medium: Medium) -> None:
    local = [
        np.sum(domain.regions[domain.far[:, 0]] != SOLVENT),
        np.sum(domain.regions == STERN),
        len(domain.interface),
    ]
    exposed, layer, facets = domain.mesh.comm.allreduce(np.array(local))
    if not facets:
        raise InputError("the mesh has no facet between a solute and a solvent cell")
    if exposed:
        raise InputError(
            f"the solvent must surround the solute and share its nodes, but {exposed} facets lie open"
        )
    if bool(layer) != bool(medium.stern):
        raise InputError(f"the mesh has {'a' if layer else 'no'} Stern layer, but stern is {medium.stern:g}")


def _surface_figures(pieces: list[tuple[Array, Array]], atoms: Atoms) -> tuple[int, int, int, float]:
    """Return the numbers of facets, components and cavities, and the smallest angle."""
    numbers, corners = (np.concatenate(column) for column in zip(*pieces, strict=True))
    _, first, triangles = np.unique(numbers, return_index=True, return_inverse=True)
    shells = Shells.of(corners.reshape(-1, 3)[first], triangles.reshape(-1, 3))
    around = shells.around(atoms.positions)
    if (stray := (atoms.charges != 0) & ((around < 0) | (shells.volumes[around] < 0))).any():
        raise InputError(
            f"the mesh is not this molecule's: {stray.sum()} charges lie outside its solute, "
            f"the first on {atoms.describe(int(stray.argmax()))}"
        )
    edges = np.roll(corners, 1, axis=1) - corners
    edges /= np.linalg.norm(edges, axis=2, keepdims=True)
    sharpest = -np.einsum("fkx,fkx->fk", edges, np.roll(edges, 1, axis=1)).min()
    solid = int(np.sum(shells.volumes > 0))
    return len(corners), solid, len(shells.volumes) - solid, float(np.degrees(np.arccos(min(sharpest, 1.0))))


def _radius_ratios(corners: Array) -> Array:
    """Return 3 × inradius / circumradius of tetrahedra with (m, 4, 3) corners."""
    a, b, c = (corners[:, k] - corners[:, 0] for k in (1, 2, 3))
    bc = np.cross(b, c)
    ca = np.cross(c, a)
    ab = np.cross(a, b)
    areas = sum(np.linalg.norm(normal, axis=1) for normal in (bc, ca, ab, bc + ca + ab))
    center = sum(
        (edge**2).sum(axis=1, keepdims=True) * normal for edge, normal in ((a, bc), (b, ca), (c, ab))
    )
    ratios: Array = 6 * np.einsum("cx,cx->c", a, bc) ** 2 / (areas * np.linalg.norm(center, axis=1))
    return np.nan_to_num(ratios)
