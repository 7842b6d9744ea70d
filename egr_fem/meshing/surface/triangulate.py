"""From atoms to closed, nested triangulations of the molecular surface and of the Stern surface."""

import logging
import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from egr_fem.geometry.surface import Surface, depths, molecular_surface
from egr_fem.meshing.jobs import Jobs
from egr_fem.meshing.surface.crossing import crossings
from egr_fem.meshing.surface.first_pass import rough_surface
from egr_fem.meshing.surface.patches import Sheet
from egr_fem.meshing.surface.remesh import remesh
from egr_fem.meshing.surface.shells import Shells
from egr_fem.meshing.surface.sizing import SHALLOWEST, Cones, sizes
from egr_fem.model.atoms import Atoms
from egr_fem.model.settings import MeshSettings
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.collective import together
from egr_fem.runtime.errors import InputError, NumericalError

log = logging.getLogger(__name__)

STERN_COARSENING = 1.5
"""The potential is smooth across the Stern surface, so its edges may be this much longer than h.

They also set the cells beside the molecule, so they exceed h only as far as two fit into the layer."""


@dataclass(frozen=True, eq=False)
class Triangulation:
    """The shells of the molecular surface and, where `is_stern` marks them, of the Stern surface."""

    shells: Shells
    is_stern: Mask


def exact_surfaces(atoms: Atoms, settings: MeshSettings, stern_radius: float) -> list[Surface]:
    """Return the molecular surface and, with a Stern layer, that of the layer. Refuse stray charges."""
    surface = molecular_surface(atoms, settings)
    depth = depths(surface, atoms.positions, 100 * SHALLOWEST)
    # A charge in a cavity that will be filled can be judged only on the mesh.
    stray = (atoms.charges != 0) & (depth < SHALLOWEST)
    if stray.any() and settings.cavities != "fill":
        raise stray_charges(atoms, stray)
    return [surface, molecular_surface(atoms, settings, stern_radius)] if stern_radius else [surface]


def stray_charges(atoms: Atoms, stray: Mask) -> InputError:
    """Return the error for the charges that a mask marks as outside the solute."""
    first = int(stray.argmax())
    count = int(stray.sum())
    others = f" (as do {count - 1} more)" if count > 1 else ""
    return InputError(
        f"{atoms.describe(first)}, with charge {atoms.charges[first]:g} and radius {atoms.radii[first]:g}, "
        f"lies outside the solute or on its surface{others}; give it a radius, or move it inside"
    )


def triangulate(
    comm: MPI.Comm,
    surfaces: list[Surface],
    atoms: Atoms,
    settings: MeshSettings,
    stern_radius: float,
    attempt: int,
) -> Triangulation:
    """Triangulate `exact_surfaces`. Later attempts use another grid, and more care. Collective."""
    vertices, triangles = _one_surface(
        comm, surfaces[0], atoms, settings, settings.h, attempt, graded=surfaces[0].probe > 0
    )
    molecular = len(triangles)
    if stern_radius:
        # A chord of this length sags by less than the layer is thick, on a ball of 1 Å and more.
        h = min(max(stern_radius / 2, settings.h), STERN_COARSENING * settings.h)
        h = min(h, 1.5 * math.sqrt(stern_radius) * 0.8**attempt)
        outer_vertices, outer = _one_surface(comm, surfaces[1], atoms, settings, h, attempt, graded=False)
        triangles = np.vstack([triangles, outer + len(vertices)])
        vertices = np.vstack([vertices, outer_vertices])
    parts = Jobs(comm, [1] * comm.size)
    if count := sum(parts.run(lambda part: crossings(vertices, triangles, part, comm.size).sum())):
        raise NumericalError(f"{count} triangles of the surface cross")
    with together(comm):
        return _nested(vertices, triangles, molecular, surfaces[0], atoms)


def _nested(
    vertices: Floats, triangles: Indices, molecular: int, surface: Surface, atoms: Atoms
) -> Triangulation:
    """Find the shells, of which the first `molecular` triangles are to hold all charges."""
    shells = Shells.of(vertices, triangles)
    is_stern = np.bincount(shells.labels[molecular:], minlength=len(shells.volumes)) > 0
    around = shells.around(atoms.positions)
    stray = (atoms.charges != 0) & ((around < 0) | (shells.volumes[around] < 0) | is_stern[around])
    if (outside := stray & (depths(surface, atoms.positions, 100 * SHALLOWEST) < SHALLOWEST)).any():
        raise stray_charges(atoms, outside)
    if stray.any():
        raise NumericalError(f"the triangles leave out the charge of {atoms.describe(int(stray.argmax()))}")
    return Triangulation(shells, is_stern)


def _one_surface(
    comm: MPI.Comm,
    surface: Surface,
    atoms: Atoms,
    settings: MeshSettings,
    h: float,
    attempt: int,
    *,
    graded: bool,
) -> tuple[Floats, Indices]:
    with together(comm):
        edges, spacing = sizes(surface, atoms, h)
    sheet, edges, lattice = rough_surface(comm, surface, edges, spacing, attempt, graded=graded)
    with together(comm):
        sheet = _without_scraps(sheet, surface, spacing, settings)
    log.debug("contoured %d triangles", len(sheet.triangles))
    sheet = remesh(comm, surface, edges, sheet, lattice, wary=attempt > 0)
    return sheet.vertices, sheet.triangles


def _without_scraps(sheet: Sheet, surface: Surface, spacing: Cones, settings: MeshSettings) -> Sheet:
    """Drop what the grid has cut off thin blades of solute and narrow crevices, and cavities to be filled."""
    if not len(sheet.triangles):
        raise InputError(f"no atom has a radius above {SHALLOWEST} Å, so there is no surface to mesh")
    shells = Shells.of(sheet.vertices, sheet.triangles)
    empty = ~np.isin(np.arange(len(shells.volumes)), shells.around(surface.centers))
    least = math.inf if settings.cavities == "fill" else max(2 * surface.probe**3, 2 * spacing.ceiling**3)
    unwanted = np.where(shells.volumes > 0, empty, -shells.volumes < least)
    return sheet.with_only(sheet.triangles[shells.outside_of(unwanted)])[0]
