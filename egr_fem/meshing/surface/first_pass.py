"""The rough triangulation from which remeshing starts: the contour, made and thinned block by block."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from egr_fem.geometry.surface import Surface, depths
from egr_fem.meshing.jobs import Jobs
from egr_fem.meshing.surface import cusps
from egr_fem.meshing.surface.contour import Contour, Lattice
from egr_fem.meshing.surface.patches import LOOSE, Piece, Sheet, join
from egr_fem.meshing.surface.remesh import thin_out
from egr_fem.meshing.surface.sizing import COARSEST_GRID, GRID_SLOPE, Cones, sizes_at, with_cones
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.collective import together

OPPOSED = -0.5
"""Cosine between the normals at an edge's ends below which they lie on the two faces of a wall."""

BREACH = 0.2
"""Share of the grid's spacing. An edge that passes deeper through a wall has cut a hole or a notch in it."""

type _Spots = tuple[Floats, Floats]
"""Points (n, 3), and a length (n,) that is wanted at each, Å."""


class Rough(NamedTuple):
    """A closed `sheet` without crossings, the wanted `edges`, and the `lattice` of its blocks."""

    sheet: Sheet
    edges: Cones
    lattice: Lattice


def rough_surface(
    comm: MPI.Comm, surface: Surface, edges: Cones, spacing: Cones, attempt: int, *, graded: bool
) -> Rough:
    """Return the same on every rank. Collective.

    Args:
        surface: The exact surface.
        edges: The edge lengths that the atoms ask for.
        spacing: The spacing of the grid that they ask for.
        attempt: From 0 up.
        graded: Whether thin places ask for shorter edges too.
    """
    h = edges.ceiling
    with together(comm):
        lattice = Lattice(surface, spacing, attempt)
    jobs = Jobs(comm, lattice.costs.tolist())
    blocks: dict[int, tuple[Contour, cusps.Contacts]] = {}

    def contour(block: int) -> None:
        found = lattice.contour(block)
        blocks[block] = (
            found,
            cusps.inscribed_balls(surface, found.vertices, cusps.THIN if graded else 0.0, h),
        )

    def breaches(block: int) -> _Spots:
        contour(block)
        found, contacts = blocks[block]
        return _breaches(surface, found, contacts.normals, spacing.ceiling)

    def thin_places(block: int) -> _Spots:
        if block not in blocks or lattice.meets(block, holes, reach):
            contour(block)
        return cusps.thin_places(blocks[block][1], h) if graded else (np.empty((0, 3)), np.empty(0))

    def thinned(block: int) -> Piece:
        (vertices, names, triangles), contacts = blocks.pop(block)
        places = np.full(len(vertices), LOOSE, np.int8)
        sheet = Sheet(vertices, contacts.normals, sizes_at(edges, vertices), places, triangles)
        return thin_out(sheet, names, spacing.ceiling, wary=attempt > 0)

    holes: Floats = np.empty((0, 3))
    reach = spacing.ceiling / GRID_SLOPE
    # A hole spoils the field around it. On a coarser mesh, other errors are larger.
    if graded and h <= COARSEST_GRID:
        holes, depth = _all_of(jobs.run(breaches))
        lattice = Lattice(surface, with_cones(spacing, holes, depth, GRID_SLOPE), attempt)
    # Cusps shorten the edges in the blocks beside theirs too, so all are found before any edge is removed.
    edges = with_cones(edges, *_all_of(jobs.run(thin_places)), cusps.SLOPE)
    return Rough(join(jobs.run(thinned)), edges, lattice)


def _breaches(surface: Surface, contour: Contour, normals: Floats, spacing: float) -> _Spots:
    """Return where the contour passes through a wall of solute that the grid has missed, and how deep.

    A grid whose spacing is that depth has no edge long enough to span the wall.
    """
    starts = contour.triangles.ravel()
    ends = np.roll(contour.triangles, 1, axis=1).ravel()
    across = np.einsum("nx,nx->n", normals[starts], normals[ends]) < OPPOSED
    middles = (contour.vertices[starts[across]] + contour.vertices[ends[across]]) / 2
    depth = depths(surface, middles, spacing)
    deep = depth > BREACH * spacing
    return middles[deep], depth[deep]


def _all_of(spots: list[_Spots]) -> _Spots:
    points, lengths = zip(*spots, strict=True)
    return np.concatenate(points), np.concatenate(lengths)
