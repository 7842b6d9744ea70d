"""The boundaries of the volumes to be meshed: the surfaces, a far sphere, and the walls between blocks."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product

from mpi4py import MPI

import numpy as np

from egr_fem.geometry.bins import group
from egr_fem.meshing.blocks.grading import Slopes
from egr_fem.meshing.blocks.layout import Layout
from egr_fem.meshing.blocks.walls import Boundaries, Walls, longest_on_levels, walls_of
from egr_fem.meshing.jobs import on_root
from egr_fem.meshing.surface.shells import Shells
from egr_fem.meshing.surface.triangulate import Triangulation
from egr_fem.meshing.volume import far_sphere
from egr_fem.meshing.volume.inner_nodes import Room
from egr_fem.model.mesh import SOLVENT, MeshPlan
from egr_fem.model.regions import INTERFACES
from egr_fem.runtime.arrays import Floats, Indices, Mask

BEYOND = -1
"""The block and the region beyond the outer boundary."""

ROOM = 1.4
"""The outer boundary lies at least this many times as far from its centre as a level or the box's corners."""


@dataclass(frozen=True, eq=False)
class Outline:
    """The m triangles that bound the volumes of all blocks. Those of the surfaces come first.

    Attributes:
        vertices: The positions (n, 3) of the vertices, in Å.
        triangles: The vertices (m, 3) of each triangle.
        blocks: The block (m, 2) behind each triangle, and the one to which its normal points. They are the
            same for a triangle of a surface.
        regions: The cell tags (m, 2) on those two sides.
        rooms: The space of each block.
        pinned: Whether (n,) each vertex lies on the outer boundary or on a level, and so must never move.
    """

    vertices: Floats
    triangles: Indices
    blocks: Indices
    regions: Indices
    rooms: list[Room]
    pinned: Mask

    @cached_property
    def members(self) -> list[Indices]:
        """The triangles that bound the volumes of each block, in rising order."""
        sides = self.blocks.copy()
        sides[sides[:, 0] == sides[:, 1], 1] = BEYOND
        start, order = group(sides.ravel() - BEYOND, len(self.rooms) + 1)
        return np.split(order // 2, start[1:-1])[1:]


def outline_of(
    comm: MPI.Comm,
    triangulation: Triangulation,
    layout: Layout,
    plan: MeshPlan,
    slopes: Slopes,
    divisions: int,
) -> Outline:
    """Add the outer boundary and the walls to the surfaces. Only rank 0 has them. Collective.

    Args:
        comm: The ranks that share the work.
        triangulation: The surfaces, which conform to the layout's planes.
        layout: The planes.
        plan: It gives the centre and the least radius of the outer boundary.
        slopes: The growth of the walls' edges with the distance from the surfaces.
        divisions: The number of edges on a quarter circle of the outer boundary.
    """
    boundaries = on_root(comm, lambda: _with_far_sphere(triangulation.shells, layout, plan, divisions))
    walls = walls_of(comm, boundaries, layout, slopes) if layout.count > 1 else None
    return on_root(comm, lambda: _outline(triangulation, boundaries, walls, layout, plan.center))


def _with_far_sphere(shells: Shells, layout: Layout, plan: MeshPlan, divisions: int) -> Boundaries:
    vertices, far = _far_sphere(layout, plan, divisions)
    return Boundaries(np.vstack([shells.vertices, vertices]), shells.triangles, far + len(shells.vertices))


def _outline(
    triangulation: Triangulation, boundaries: Boundaries, walls: Walls | None, layout: Layout, center: Floats
) -> Outline:
    """Join all triangles, and find the blocks and the regions on their two sides."""
    shells = triangulation.shells
    vertices, _, far = boundaries
    rooms = _rooms(layout, center, vertices[far])
    triangles = [shells.triangles, far]
    sides = _sides(triangulation)
    regions = [sides[shells.labels], np.tile([SOLVENT, BEYOND], (len(far), 1))]
    # A triangle may have two corners on a plane, but never three.
    first, second, third = vertices.take(shells.triangles.T, axis=0)
    own = layout.blocks_at((first + second + third) / 3)
    slabs = np.searchsorted(layout.levels, vertices[far, 2].mean(axis=1))
    blocks = [np.column_stack([own, own]), np.column_stack([slabs, np.full(len(far), BEYOND)])]
    if walls:
        around = shells.around(walls.seeds)
        # The wall of a cavity encloses what lies in front of it. The last entry is for −1, which is no shell.
        enclosed = np.r_[np.where(shells.volumes > 0, sides[:, 0], sides[:, 1]), SOLVENT]
        vertices = walls.vertices
        triangles.append(walls.triangles)
        blocks.append(walls.blocks)
        regions.append(np.repeat(enclosed[around][walls.areas, None], 2, axis=1))
    pinned = np.isin(vertices[:, 2], layout.levels)
    pinned[far] = True
    return Outline(vertices, np.vstack(triangles), np.vstack(blocks), np.vstack(regions), rooms, pinned)


def _rooms(layout: Layout, center: Floats, far: Floats) -> list[Room]:
    """Return the space of each block, given the corners (m, 3, 3) of the outer boundary's triangles."""
    normals = np.cross(far[:, 1] - far[:, 0], far[:, 2] - far[:, 0])
    heights = np.einsum("fx,fx->f", normals, far[:, 0] - center) / np.linalg.norm(normals, axis=1)
    nowhere = np.array([[np.inf] * 3, [-np.inf] * 3])
    hole = np.array([planes[[0, -1]] for planes in layout.grid]).T.copy() if layout.has_box else nowhere
    slabs = [
        Room(np.array([[-np.inf, -np.inf, low], [np.inf, np.inf, high]]), hole, np.r_[center, heights.min()])
        for low, high in pairwise([-np.inf, *layout.levels, np.inf])
    ]
    cells = product(*map(pairwise, layout.grid))
    return slabs + [Room(np.array(sides).T.copy(), nowhere, np.r_[center, np.inf]) for sides in cells]


def _sides(triangulation: Triangulation) -> Indices:
    """Return the regions (s, 2) behind and in front of each shell."""
    numbers = triangulation.surface_numbers
    inner_regions = [interface.inner for interface in INTERFACES.values()]
    # Surface k has the region layers[k] on its inner side, and layers[k + 1] on its outer side.
    layers = np.array([*inner_regions[: numbers.max() + 1], SOLVENT])
    return np.column_stack([layers[numbers], layers[numbers + 1]])


def _far_sphere(layout: Layout, plan: MeshPlan, divisions: int) -> tuple[Floats, Indices]:
    reach = np.abs(layout.levels - plan.center[2]).max(initial=0.0)
    if layout.has_box:
        corners = np.array(list(product(*(planes[[0, -1]] for planes in layout.grid))))
        reach = max(reach, np.linalg.norm(corners - plan.center, axis=1).max())
    radius = max(plan.far_radius, ROOM * float(reach))
    if len(layout.levels):
        return far_sphere.ringed(
            plan.center, radius, divisions, layout.levels, longest_on_levels(layout.levels)
        )
    return far_sphere.octahedral(plan.center, radius, divisions)
