"""The initial mesh from which remeshing starts: the contour, extracted and decimated block by block.

The contour also shows where the solute is thin. There the grid is refined if it has missed a wall, and the
target edge lengths are reduced as `cusps` describes.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from egr_fem.geometry.surface import Surface, depths
from egr_fem.meshing.precedent import Precedent, balls_near, cones_near
from egr_fem.meshing.surface import cusps
from egr_fem.meshing.surface.contour import Contour
from egr_fem.meshing.surface.grid import BlockGrid
from egr_fem.meshing.surface.remesh import decimate
from egr_fem.meshing.surface.sheets import (
    NEAR_SURFACE,
    SURFACE_BIT,
    Sheet,
    SurfaceMesh,
    Triangulation,
    joined,
)
from egr_fem.meshing.surface.sizing import COARSEST_GRID, GRID_SLOPE, SizeField, sizes_at, with_cones
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.collective import together

OPPOSED = -0.5
"""If the cosine of the normals at an edge's ends is below this, they lie on opposite faces of a wall."""

HOLE_DEPTH = 0.2
"""Such an edge has cut a hole or a notch in the wall if its midpoint lies deeper than this.

The depth is a fraction of the grid's spacing.
"""

CONTOUR_MARGIN = 2.0
"""A block's contour depends on the surface within this many grid spacings or inscribed radii of the block."""

type _Refinements = tuple[Floats, Floats]
"""Points (n, 3), and the length (n,) that a size field should have at each, in Å."""


class InitialMesh(NamedTuple):
    """The input of `remesh`.

    Attributes:
        whole: A closed mesh without self-intersections.
        edge_sizes: The target edge lengths, including the refinement at thin places.
        grid: The blocks in which the mesh was contoured.
    """

    whole: Triangulation
    edge_sizes: SizeField
    grid: BlockGrid


def initial_mesh(
    comm: MPI.Comm,
    surface: Surface,
    edge_sizes: SizeField,
    spacing: SizeField,
    attempt: int,
    precedent: Precedent,
    *,
    refine_cusps: bool,
) -> InitialMesh:
    """Contour and decimate the surface. Collective.

    Args:
        comm: The ranks that share the work.
        surface: The exact surface.
        edge_sizes: The target edge lengths that the atoms require.
        spacing: The spacing of the contouring grid that they require.
        attempt: The number of earlier attempts that failed. After a failure, the grid is shifted and every
            edit is tested for collisions.
        precedent: The jobs of an earlier mesh, for reuse.
        refine_cusps: Whether to refine at cusps, necks and thin blades too.
    """
    h = edge_sizes.ceiling
    with together(comm):
        grid = BlockGrid(surface, spacing, attempt)
    boxes = [grid.box(block) for block in range(len(grid.costs))]
    keys = [(surface.probe, surface.margin, h, box.tobytes()) for box in boxes]
    jobs = precedent.deal(comm, keys, grid.costs.tolist())
    blocks: dict[int, tuple[Contour, cusps.InscribedBalls]] = {}

    def contoured(block: int) -> tuple[Contour, cusps.InscribedBalls]:
        found = grid.contour(block)
        return found, cusps.inscribed_balls(surface, found.vertices, cusps.THIN if refine_cusps else 0.0, h)

    def contour(block: int) -> None:
        margin = CONTOUR_MARGIN * max(spacing.ceiling, cusps.THIN)
        blocks[block] = precedent.result(
            (keys[block], "contour again" if block in blocks else "contour"),
            lambda: [balls_near(surface, boxes[block], margin), cones_near(grid.spacing, boxes[block])],
            lambda: contoured(block),
        )

    def find_holes(block: int) -> _Refinements:
        contour(block)
        found, balls = blocks[block]
        return _holes(surface, found, balls.normals, spacing.ceiling)

    def find_thin_places(block: int) -> _Refinements:
        if block not in blocks or grid.meets(block, holes, reach):
            contour(block)
        return cusps.thin_places(blocks[block][1], h) if refine_cusps else (np.empty((0, 3)), np.empty(0))

    def decimated(block: int) -> Sheet:
        (vertices, ids, triangles), balls = blocks.pop(block)
        placement = np.full(len(vertices), NEAR_SURFACE, np.int8)
        mesh = SurfaceMesh(vertices, balls.normals, sizes_at(edge_sizes, vertices), placement, triangles)
        result = precedent.result(
            (keys[block], "decimate"),
            mesh.arrays,
            lambda: decimate(mesh, spacing.ceiling, thorough=attempt > 0),
        )
        return result.as_sheet(block, ids % (1 << SURFACE_BIT))

    holes: Floats = np.empty((0, 3))
    reach = spacing.ceiling / GRID_SLOPE
    # A false hole spoils the field around it. That is worth a finer grid only if the mesh is fine, since
    # other errors dominate on a coarse one.
    if refine_cusps and h <= COARSEST_GRID:
        holes, depth = _concatenated(jobs.run(find_holes))
        grid = BlockGrid(surface, with_cones(spacing, holes, depth, GRID_SLOPE), attempt)
    # A cusp also shortens the edges in neighbouring blocks, so all are found before any block is decimated.
    edge_sizes = with_cones(edge_sizes, *_concatenated(jobs.run(find_thin_places)), cusps.SLOPE)
    with together(comm):
        own = joined(map(decimated, jobs.mine))
    return InitialMesh(Triangulation(comm, own, len(keys)), edge_sizes, grid)


def _holes(surface: Surface, contour: Contour, normals: Floats, spacing: float) -> _Refinements:
    """Return the points where the contour passes through a wall that the grid has missed, and their depths.

    If the grid's spacing there is reduced to that depth, none of its edges is long enough to span the wall.
    """
    starts = contour.triangles.ravel()
    ends = np.roll(contour.triangles, 1, axis=1).ravel()
    across = np.einsum("nx,nx->n", normals[starts], normals[ends]) < OPPOSED
    middles = (contour.vertices[starts[across]] + contour.vertices[ends[across]]) / 2
    depth = depths(surface, middles, spacing)
    deep = depth > HOLE_DEPTH * spacing
    return middles[deep], depth[deep]


def _concatenated(refinements: list[_Refinements]) -> _Refinements:
    """Join the blocks' refinements into one pair of arrays."""
    points, lengths = zip(*refinements, strict=True)
    return np.concatenate(points), np.concatenate(lengths)
