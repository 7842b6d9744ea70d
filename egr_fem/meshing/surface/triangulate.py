"""From atoms to closed triangulations of a list of nested surfaces.

The first surface bounds the solute. Each further one is built on larger radii, and encloses a layer around
the one before it, as the surface of a Stern layer does.
"""

import math
from itertools import pairwise

from mpi4py import MPI

import numpy as np

from egr_fem.geometry.surface import Surface, depths, molecular_surface
from egr_fem.meshing.precedent import Precedent
from egr_fem.meshing.surface.first_pass import initial_mesh
from egr_fem.meshing.surface.remesh import remesh
from egr_fem.meshing.surface.repair import without_crossings
from egr_fem.meshing.surface.sheets import Triangulation, nested
from egr_fem.meshing.surface.shells import Shells, first_above
from egr_fem.meshing.surface.sizing import SHALLOWEST, SizeField, size_fields, with_cones
from egr_fem.model.atoms import Atoms
from egr_fem.model.settings import MeshSettings
from egr_fem.runtime.arrays import Floats, Mask
from egr_fem.runtime.collective import together
from egr_fem.runtime.errors import InputError, NumericalError

CHARGE_REACH = 100 * SHALLOWEST
"""A charge's depth is measured up to this, in Å. Only its comparison with `SHALLOWEST` matters."""

EDGES_PER_LAYER = 2
"""An outer surface has edges longer than h only if this many of them fit into the layer's thickness.

Its edges also set the size of the cells in the layer, which lie next to the solute.
"""

OUTER_COARSENING = 1.5
"""The edges of an outer surface are at most this multiple of h. The potential is smooth across it."""

CHORD_FACTOR = 1.5
"""Around a layer of thickness t in Å, the edges are at most CHORD_FACTOR √t long.

A flat triangle with edges L lies up to L²/6R below a sphere of radius R. For R ≥ 1 Å that is less than half
of t, so the triangles of the outer surface stay clear of the inner one.
"""

RETRY_SHRINKAGE = 0.8
"""Each failed attempt multiplies that bound by this, in case the two surfaces have intersected."""

CREVICE_EDGE = 1.7
SHORTEST_RETRY = 0.35
"""A retry on `vdw` or `sas` shortens the edges to CREVICE_EDGE × t, but not below SHORTEST_RETRY × h.

A layer of thickness t fills the crevices between balls only where they are narrower than 2t. An inner
triangle that bridges a wider part pierces the outer surface, however fine that is.
"""

CHECKED_WIDTH = 32.0
"""The final test for crossings is made in blocks whose width is this multiple of h."""

SMALLEST_CAVITY = 2
"""A cavity is dropped if its volume is below this many cubes of the probe's radius or the grid's spacing.

A true cavity of an `ses` holds a probe, which has twice that volume. A void that is smaller than two cubes
of the grid is not resolved, and is usually a piece that the grid has cut off a crevice.
"""


def exact_surfaces(
    atoms: Atoms, settings: MeshSettings, *margins: float, comm: MPI.Comm = MPI.COMM_SELF
) -> list[Surface]:
    """Return the solute's surface, followed by one surface around it for each margin that is not zero.

    Args:
        atoms: The molecule.
        settings: They give the kind of surface, the probe's radius and the treatment of cavities.
        margins: The lengths in Å, in rising order, by which the outer surfaces enlarge the atoms' radii.
        comm: The ranks that share the work, for which the call is collective.

    Raises:
        InputError: If a charge lies outside the solute.
    """
    surface = molecular_surface(atoms, settings, comm=comm)
    with together(comm):
        stray = (atoms.charges != 0) & _outside(surface, atoms)
        # If cavities are filled, a charge in one ends up in the solute. Only the triangulation can tell.
        if stray.any() and settings.cavities != "fill":
            raise stray_charges(atoms, stray)
    return [surface, *(molecular_surface(atoms, settings, margin, comm) for margin in margins if margin)]


def _outside(surface: Surface, atoms: Atoms) -> Mask:
    """Return which atoms have their centres outside the surface, or too near it to be resolved."""
    return depths(surface, atoms.positions, CHARGE_REACH) < SHALLOWEST


def stray_charges(atoms: Atoms, stray: Mask) -> InputError:
    """Return the error to raise for the charges that `stray` (atoms,) marks as outside the solute."""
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
    attempt: int,
    spots: Floats | None = None,
    precedent: Precedent | None = None,
) -> Triangulation:
    """Triangulate nested surfaces. Collective.

    Args:
        comm: The ranks that share the work.
        surfaces: The surfaces from the inside outward, as `exact_surfaces` returns them.
        atoms: The molecule.
        settings: They give the edge length h and the treatment of cavities.
        attempt: The number of earlier attempts that failed. After a failure, the grid is shifted and every
            edit is tested for collisions.
        spots: Places where the solute's surface gets shorter edges, as in `MeshPlan`.
        precedent: The jobs of an earlier mesh, for reuse.

    Raises:
        InputError: If a charge lies outside the solute.
        NumericalError: If triangles cross beyond repair, or leave out a charge. Another attempt may succeed.
    """
    # The field is singular only at the cusps of the solute's own surface, and only an `ses` has cusps.
    solute = surfaces[0]
    precedent = precedent or Precedent()
    longest = _longest_in_crevices(surfaces, settings.h, attempt)
    meshes = [
        _one_surface(
            comm,
            solute,
            atoms,
            settings,
            min(settings.h, longest),
            attempt,
            precedent,
            refine_cusps=solute.probe > 0,
            spots=spots,
        )
    ]
    for inner, outer in pairwise(surfaces):
        h = min(_outer_edge_length(settings.h, outer.margin - inner.margin, attempt), longest)
        meshes.append(_one_surface(comm, outer, atoms, settings, h, attempt, precedent, refine_cusps=False))
    whole = without_crossings(nested(meshes), CHECKED_WIDTH * settings.h)
    _require_enclosed_charges(whole, solute, atoms)
    return whole


def _longest_in_crevices(surfaces: list[Surface], h: float, attempt: int) -> float:
    """Return a bound in Å on the edges of all surfaces. Only a retry with a layer on bare balls has one."""
    if not attempt or len(surfaces) == 1 or surfaces[0].probe > 0:
        return math.inf
    thickness = surfaces[1].margin - surfaces[0].margin
    return max(CREVICE_EDGE * thickness, SHORTEST_RETRY * h) * RETRY_SHRINKAGE ** (attempt - 1)


def _outer_edge_length(h: float, thickness: float, attempt: int) -> float:
    """Return the edge length in Å on the outer surface of a layer of this `thickness`."""
    length = min(max(thickness / EDGES_PER_LAYER, h), OUTER_COARSENING * h)
    return min(length, CHORD_FACTOR * math.sqrt(thickness) * RETRY_SHRINKAGE**attempt)


def _require_enclosed_charges(whole: Triangulation, solute: Surface, atoms: Atoms) -> None:
    """Raise an error unless a ray from each charge first meets the solute's surface, from its inner side."""
    mesh = whole.own.mesh
    surfaces, behind = first_above(
        whole.comm, mesh.vertices, mesh.triangles, whole.own.surfaces, atoms.positions
    )
    stray = (atoms.charges != 0) & ~((surfaces == 0) & behind)
    if not stray.any():
        return
    if (outside := stray & _outside(solute, atoms)).any():
        raise stray_charges(atoms, outside)
    raise NumericalError(f"the triangles leave out the charge of {atoms.describe(int(stray.argmax()))}")


def _one_surface(
    comm: MPI.Comm,
    surface: Surface,
    atoms: Atoms,
    settings: MeshSettings,
    h: float,
    attempt: int,
    precedent: Precedent,
    *,
    refine_cusps: bool,
    spots: Floats | None = None,
) -> Triangulation:
    """Contour and remesh one surface with the edge length h. Collective."""
    with together(comm):
        edge_sizes, spacing = size_fields(
            surface, atoms, h, keep_walls=settings.cavities == "fill" or surface.probe == 0
        )
        if spots is not None:
            edge_sizes = with_cones(edge_sizes, spots[:, :3], spots[:, 3], spots[:, 4])
    contour, edge_sizes, grid = initial_mesh(
        comm, surface, edge_sizes, spacing, attempt, precedent, refine_cusps=refine_cusps
    )
    contour = _without_unwanted_shells(contour, surface, spacing, settings)
    return remesh(contour, surface, edge_sizes, grid, attempt > 0, precedent)


def _without_unwanted_shells(
    whole: Triangulation, surface: Surface, spacing: SizeField, settings: MeshSettings
) -> Triangulation:
    """Remove the islands of solute that contain no atom, and the cavities that are too small or to be filled.

    Such islands are pieces that the grid has cut off thin blades. Collective.
    """
    if not whole.count():
        raise InputError(f"no atom has a radius above {SHALLOWEST} Å, so there is no surface to mesh")
    shells = Shells.of(whole.own.mesh.vertices, whole.own.mesh.triangles, whole.comm, whole.own.keys)
    empty = ~np.isin(np.arange(len(shells.volumes)), shells.around(surface.centers))
    least = SMALLEST_CAVITY * max(surface.probe, spacing.ceiling) ** 3
    unwanted_cavity = (settings.cavities == "fill") | (-shells.volumes < least)
    unwanted = np.where(shells.volumes > 0, empty, unwanted_cavity)
    return whole.replaced([np.flatnonzero(shells.with_contents(unwanted))], [], 0)
