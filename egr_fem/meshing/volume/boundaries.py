"""The boundaries of the volumes to be meshed: the surfaces, a far sphere, and the walls between blocks."""

from collections.abc import Iterator
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from egr_fem.geometry.bins import group
from egr_fem.meshing.blocks.grading import Slopes
from egr_fem.meshing.blocks.layout import Layout
from egr_fem.meshing.blocks.walls import Wall, longest_on_levels, loops_in, walls_of
from egr_fem.meshing.jobs import Jobs
from egr_fem.meshing.surface.sheets import Sheet, Triangulation, keys_of, merged_corners, renumbered
from egr_fem.meshing.surface.shells import first_above
from egr_fem.meshing.volume import far_sphere
from egr_fem.meshing.volume.inner_nodes import Room
from egr_fem.model.mesh import SOLVENT, MeshPlan
from egr_fem.model.regions import INTERFACES
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.collective import from_root, together

BEYOND = -1
"""The block and the region beyond the outer boundary."""

ROOM = 1.4
"""The outer boundary lies at least this many times as far from its centre as a level or the box's corners."""


class Part(NamedTuple):
    """Some m triangles that bound the volumes of one block, with their n vertices.

    Attributes:
        keys: The key (n,) of each vertex. It is negative unless that lies on a surface or the outer boundary.
        vertices: The positions (n, 3) of the vertices, in Å.
        triangles: The vertices (m, 3) of each triangle.
        regions: The cell tags (m, 2) behind and in front of each, or `BEYOND` outside the block.
    """

    keys: Indices
    vertices: Floats
    triangles: Indices
    regions: Indices


class Outline:
    """One rank's share of the triangles that bound the volumes of all blocks. All calls are collective.

    Args:
        whole: The surfaces, which conform to the layout's planes.
        count: The number of those surfaces.
        layout: The planes.
        plan: It gives the centre and the least radius of the outer boundary.
        slopes: The growth of the walls' edges with the distance from the surfaces.
        divisions: The number of edges on a quarter circle of the outer boundary.

    Attributes:
        rooms: The space of each block.
        sides: For each block, the number of sides of the surfaces' and the walls' triangles that face it.
    """

    def __init__(
        self, whole: Triangulation, count: int, layout: Layout, plan: MeshPlan, slopes: Slopes, divisions: int
    ) -> None:
        comm = whole.comm
        self._whole = whole
        self._levels = layout.levels
        # Surface k has the region layers[k] on its inner side, and layers[k + 1] on its outer side.
        self._layers = np.array([*[interface.inner for interface in INTERFACES.values()][:count], SOLVENT])
        vertices, far = from_root(comm, lambda: _far_sphere(layout, plan, divisions))
        keys = keys_of(whole.next_job, len(vertices))
        self._far = Part(keys, vertices, far, np.tile([SOLVENT, BEYOND], (len(far), 1)))
        self.rooms = _rooms(layout, plan.center, vertices[far])
        self._walls: dict[int, Wall] = {}
        if layout.count > 1:
            self._walls = walls_of(whole, loops_in(keys, vertices, far, 2, layout.levels), layout, slopes)
        with together(comm):
            # A triangle may have two corners on a plane, but never three.
            start, order = group(layout.blocks_at(whole.own.mesh.centroids()), layout.count)
        self._members = dict(enumerate(np.split(order, start[1:-1])))
        sides = 2 * np.diff(start)
        for wall in self._walls.values():
            sides[wall.blocks] += len(wall.triangles)
        self.sides: Indices = comm.allreduce(sides)

    def hand_out(self, jobs: Jobs) -> dict[int, Part]:
        """Return all triangles around each of this rank's blocks, which are the `jobs`."""
        surfaces = self._whole.hand_out(jobs, self._members)
        walls = jobs.deliver(self._wall_parts(self._regions_of_areas()))

        def whole_part(block: int) -> Part:
            in_order = [part for _, part in sorted(walls.pop(block), key=lambda pair: pair[0])]
            return _joined([self._surface_part(surfaces.pop(block)), self._far_part(block), *in_order])

        return jobs.each(whole_part)

    def _surface_part(self, sheet: Sheet) -> Part:
        regions = np.column_stack([self._layers[:-1], self._layers[1:]]).take(sheet.surfaces, axis=0)
        return Part(sheet.keys, sheet.mesh.vertices, sheet.mesh.triangles, regions)

    def _far_part(self, block: int) -> Part:
        keys, vertices, triangles, regions = self._far
        own = np.searchsorted(self._levels, vertices[triangles, 2].mean(axis=1)) == block
        return Part(keys, vertices, triangles[own], regions[own])

    def _regions_of_areas(self) -> Indices:
        """Return the region of each area of this rank's walls in turn, from the surface above. Collective."""
        comm = self._whole.comm
        own = self._whole.own
        seeds = comm.allgather(np.vstack([np.empty((0, 3)), *(wall.seeds for wall in self._walls.values())]))
        if not any(map(len, seeds)):
            return np.empty(0, np.int64)
        above, behind = first_above(
            comm, own.mesh.vertices, own.mesh.triangles, own.surfaces, np.vstack(seeds)
        )
        regions = np.where(above < 0, SOLVENT, self._layers[above + ~behind])
        return regions[sum(map(len, seeds[: comm.rank])) :][: len(seeds[comm.rank])]

    def _wall_parts(self, regions: Indices) -> Iterator[tuple[int, tuple[int, Part]]]:
        """Yield each of this rank's walls with its number, once for the block on either side."""
        for number, wall in self._walls.items():
            for side, block in enumerate(wall.blocks.tolist()):
                sides = np.full((len(wall.areas), 2), BEYOND)
                sides[:, side] = regions[wall.areas]
                yield block, (number, Part(wall.keys, wall.vertices, wall.triangles, sides))
            regions = regions[len(wall.seeds) :]


def _joined(parts: list[Part]) -> Part:
    """Return the triangles of all `parts` in order, with one vertex for each key that they use."""
    keys, vertices, triangles, regions = map(np.concatenate, zip(*parts, strict=True))
    counts = np.array([(len(part.keys), len(part.triangles)) for part in parts])
    used, triangles = renumbered(
        merged_corners(triangles, keys, counts), np.arange(len(triangles)), len(keys)
    )
    return Part(keys[used], vertices.take(used, axis=0), triangles, regions)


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
