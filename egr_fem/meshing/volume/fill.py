"""Tetrahedra between the triangulated surfaces and a far sphere, made block by block on all ranks."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from egr_fem.geometry.surface import Surface
from egr_fem.meshing.blocks.cut import cut
from egr_fem.meshing.blocks.grading import Slopes
from egr_fem.meshing.blocks.layout import Layout
from egr_fem.meshing.blocks.walls import IN_BLOCK, inner_keys
from egr_fem.meshing.gmsh.client import Gmsh
from egr_fem.meshing.precedent import Precedent
from egr_fem.meshing.surface.sheets import Triangulation
from egr_fem.meshing.volume.block import Style, block_of, fill_block
from egr_fem.meshing.volume.boundaries import Outline, Part
from egr_fem.meshing.volume.seams import improve_seams
from egr_fem.model.mesh import MeshPlan, Piece, joined
from egr_fem.runtime.arrays import Floats, Indices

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
        piece: The cells of this rank's blocks. A node's key is negative unless it lies on a surface or on the
            outer boundary.
        displaced: The keys (d,) of the vertices that the cut has left off their surface, in rising order.
        goals: The position (d, 3) on the surface of each, in Å.
    """

    piece: Piece
    displaced: Indices
    goals: Floats


def fill(
    gmsh: Gmsh,
    whole: Triangulation,
    surfaces: list[Surface],
    plan: MeshPlan,
    layout: Layout,
    precedent: Precedent | None = None,
) -> FlatMesh:
    """Cut the triangles of the exact `surfaces` by a layout's planes, and fill the blocks. Collective."""
    h = float(plan.settings.h)
    style = Style(
        solute=_slopes(h, min(h, STEEPEST_H)),
        solvent=_slopes(h, min(h, STEEPEST_H) * min(max(h, COARSE[0]), COARSE[1]) / COARSE[0]),
        curved=plan.degree > 1 or plan.settings.refine > 0,
        alone=layout.count == 1,
    )
    precedent = precedent or Precedent()
    whole, displaced, goals = cut(whole, surfaces, layout)
    outline = Outline(
        whole, len(surfaces), layout, plan, style.solvent, math.ceil(FAR_QUARTER / style.solvent.far)
    )
    keys = [(style, place) for place in layout.places()]
    jobs = precedent.deal(whole.comm, keys, (BLOCK_COST + outline.sides).tolist())
    parts = outline.hand_out(jobs)
    movable: dict[int, Indices] = {}

    def filled(number: int) -> Piece:
        part = parts.pop(number)
        block = block_of(part, outline.rooms[number])
        mesh = precedent.result(keys[number], block.arrays, partial(fill_block, gmsh, block, style))
        movable[number] = _on_walls(part, layout)
        added = inner_keys(IN_BLOCK, number, len(mesh.nodes) - len(part.keys))
        return Piece(mesh.nodes.copy(), mesh.cells, mesh.regions, np.r_[part.keys, added])

    pieces = jobs.each(filled)
    if not style.alone:
        improve_seams(whole.comm, pieces, movable)
    return FlatMesh(joined(list(pieces.values())), displaced, goals)


def _slopes(h: float, scale: float) -> Slopes:
    return Slopes(NEAR_SLOPE * scale, KNEE * h, FAR_SLOPE * scale)


def _on_walls(part: Part, layout: Layout) -> Indices:
    """Return the vertices of a block that may move: those on the planes of the box, but on no level."""
    x, y, z = (np.isin(part.vertices[:, axis], planes) for axis, planes in enumerate(layout.grid))
    return np.flatnonzero((x | y | z) & ~np.isin(part.vertices[:, 2], layout.levels))
