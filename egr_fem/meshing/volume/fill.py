"""Tetrahedra between the triangulated surfaces and a far sphere, made block by block on all ranks."""

import math
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from egr_fem.geometry.surface import Surface
from egr_fem.meshing.blocks.cut import cut
from egr_fem.meshing.blocks.grading import Slopes
from egr_fem.meshing.blocks.layout import Layout
from egr_fem.meshing.gmsh.client import Gmsh
from egr_fem.meshing.precedent import Precedent
from egr_fem.meshing.surface.triangulate import Triangulation
from egr_fem.meshing.volume.block import Style, block_of, fill_block, part_of
from egr_fem.meshing.volume.boundaries import BEYOND, Outline, outline_of
from egr_fem.meshing.volume.seams import improve_seams
from egr_fem.model.mesh import MeshPlan, Piece, joined
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.collective import from_root, together

NEAR_SLOPE = 0.36
KNEE = 1.4
FAR_SLOPE = 0.8
"""Edges grow by NEAR_SLOPE × h for each Å from the surface until they are KNEE × h long, then by
FAR_SLOPE × h. The first layer of cells sets the error of the surface field, and the rest only the cost."""

STEEPEST_H = 0.75
"""The slopes stop growing at this h, in Å, since steeper ones make worse cells and cost iterations."""

COARSE = (1.0, 4 / 3)
"""Between these values of h, in Å, the slopes outside the solute grow again in proportion to h. Meshes that
coarse are used for the energy, to which those cells matter little."""

FAR_QUARTER = 1.8
"""A quarter circle of the outer boundary has FAR_QUARTER / slope edges. At π/2 they would be as long as the
size function asks there, and a little more keeps them shorter."""

BLOCK_COST = 300
"""Apart from its triangles, a block takes as long to fill as this many more would."""


class FlatMesh(NamedTuple):
    """A mesh of flat cells, as it leaves gmsh. Only `piece` differs from rank to rank.

    Attributes:
        piece: The cells of this rank's blocks.
        prescribed: Whether (k,) each of the first k keys is that of a vertex on a surface, on a level or on
            the outer boundary. No later key is.
        displaced: The keys (d,) of the vertices that the cut has left off their surface, in rising order.
        goals: The position (d, 3) on the surface of each, in Å.
    """

    piece: Piece
    prescribed: Mask
    displaced: Indices
    goals: Floats


def fill(
    comm: MPI.Comm,
    gmsh: Gmsh,
    whole: Triangulation,
    surfaces: list[Surface],
    plan: MeshPlan,
    layout: Layout,
    precedent: Precedent | None = None,
) -> FlatMesh:
    """Cut the triangles of the exact `surfaces` on rank 0 by a layout's planes, and fill the blocks.

    Collective.
    """
    h = float(plan.settings.h)
    style = Style(
        solute=_slopes(h, min(h, STEEPEST_H)),
        solvent=_slopes(h, min(h, STEEPEST_H) * min(max(h, COARSE[0]), COARSE[1]) / COARSE[0]),
        curved=plan.degree > 1 or plan.settings.refine > 0,
        alone=layout.count == 1,
    )
    triangulation, displaced, goals = cut(comm, whole, surfaces, layout)
    outline = outline_of(
        comm, triangulation, layout, plan, style.solvent, math.ceil(FAR_QUARTER / style.solvent.far)
    )
    movable, prescribed = from_root(comm, lambda: _freedom(outline, len(triangulation.shells.vertices)))
    pieces = _filled_blocks(comm, gmsh, outline, style, layout, precedent or Precedent())
    if not style.alone:
        improve_seams(comm, pieces, movable)
    return FlatMesh(joined(list(pieces.values())), prescribed, displaced, goals)


def _freedom(outline: Outline, on_surfaces: int) -> tuple[Mask, Mask]:
    """Return which vertices lie on a wall and may move, and which are `FlatMesh.prescribed`."""
    on_walls = np.zeros(len(outline.vertices), bool)
    on_walls[outline.triangles[outline.blocks[:, 0] != outline.blocks[:, 1]]] = True
    prescribed = outline.pinned.copy()
    prescribed[:on_surfaces] = True
    return on_walls & ~outline.pinned, prescribed


def _slopes(h: float, scale: float) -> Slopes:
    return Slopes(NEAR_SLOPE * scale, KNEE * h, FAR_SLOPE * scale)


def _filled_blocks(
    comm: MPI.Comm, gmsh: Gmsh, outline: Outline, style: Style, layout: Layout, precedent: Precedent
) -> dict[int, Piece]:
    """Fill the blocks, and return this rank's by their numbers. Collective.

    The key of a vertex of the outline is its number there. The blocks' own nodes follow, block by block.
    """
    count = layout.count
    keys = [(style, place) for place in layout.places()]
    # A triangle of a surface counts on both of its sides.
    vertices, sides = from_root(
        comm,
        lambda: (
            len(outline.vertices),
            np.bincount(outline.blocks[outline.blocks != BEYOND], minlength=count),
        ),
    )
    jobs = precedent.deal(comm, keys, (BLOCK_COST + sides).tolist())
    scratch = np.full(vertices if comm.rank == 0 else 0, -1)
    parts = jobs.hand_out(lambda number: part_of(outline, number, scratch))
    added = np.zeros(count, np.int64)
    filled = {}
    with together(comm):
        for number in jobs.mine:
            shared = parts[number].ids
            block = block_of(parts.pop(number))
            mesh = precedent.result(keys[number], block.arrays, partial(fill_block, gmsh, block, style))
            filled[number] = mesh, shared
            added[number] = len(mesh.nodes) - len(shared)
    starts = vertices + np.r_[0, np.cumsum(comm.allreduce(added))]
    return {
        number: Piece(
            mesh.nodes.copy(), mesh.cells, mesh.regions, np.r_[shared, starts[number] : starts[number + 1]]
        )
        for number, (mesh, shared) in filled.items()
    }
