"""Domain decomposition of a surface mesh into patches that can be edited independently.

Space is divided into cubic blocks, and a patch holds every triangle that reaches into one block. Only the
triangles that lie wholly in the block may be edited, and they must stay in it. Edits in different patches
therefore cannot collide, and the patches need no communication until they are joined again.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from egr_fem.meshing.surface.sheets import Sheet, SurfaceMesh, Triangulation
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.collective import together
from egr_fem.runtime.jit.decorators import kernel

EVERYWHERE = np.array([[-np.inf] * 3, [np.inf] * 3])
"""The box of a patch whose vertices may move anywhere."""


@dataclass(frozen=True, eq=False)
class Patch:
    """The triangles that reach into one block.

    Attributes:
        mesh: The triangles, with n vertices in a local numbering.
        outside: Whether (n,) each vertex lies in another block.
        box: The lowest and the highest corner (2, 3) of the block, in Å.
    """

    mesh: SurfaceMesh
    outside: Mask
    box: Floats

    @classmethod
    def unbounded(cls, mesh: SurfaceMesh) -> "Patch":
        """Return a patch in which only the triangles on the mesh's own boundary are frozen."""
        return cls(mesh, np.zeros(len(mesh.vertices), bool), EVERYWHERE)


@dataclass(frozen=True, eq=False)
class BlockMesh:
    """The triangles that one block contributes to the edited surface. Each triangle belongs to one block.

    Attributes:
        mesh: The triangles, in a local numbering of the vertices.
        shared: The vertices (s,) that other blocks may have too. No edit has moved or removed them.
        sources: The numbers (s,) that those vertices had in the block's `Patch`.
    """

    mesh: SurfaceMesh
    shared: Indices
    sources: Indices

    def as_sheet(self, job: int, keys: Indices) -> Sheet:
        """Return the triangles as the result of a job, whose patch had vertices with these `keys`."""
        return Sheet.made_by(job, self.mesh, self.shared, keys[self.sources])


class Patches:
    """The p blocks into which a surface reaches. Making this object is collective.

    Args:
        whole: The surface.
        origin: The position (3,) of a corner of one block, in Å.
        width: The edge length of the blocks, in Å. It must exceed that of every triangle.

    Attributes:
        counts: The number of triangles in each patch.
        boxes: The lowest and the highest corner (p, 2, 3) of each patch's block, in Å.
        members: This rank's triangles in each patch that has any, as `Triangulation.hand_out` takes them.
    """

    def __init__(self, whole: Triangulation, origin: Floats, width: float) -> None:
        self._origin = origin
        self._width = width
        with together(whole.comm):
            own = self._members_by_place(whole.own.mesh)
        counts: Counter[tuple[int, ...]] = Counter()
        for part in whole.comm.allgather({place: len(members) for place, members in own.items()}):
            counts.update(part)
        places = sorted(counts)
        self._places = np.array(places)
        self.counts = [counts[place] for place in places]
        self.boxes = origin + width * np.stack([self._places, self._places + 1], axis=1)
        self.members = {index: own[place] for index, place in enumerate(places) if place in own}

    def patch(self, index: int, mesh: SurfaceMesh) -> Patch:
        """Return a patch, given the `mesh` that was handed out for it."""
        x, y, z = (self._places_of(mesh.vertices) != self._places[index]).T
        return Patch(mesh, x | y | z, self.boxes[index])

    def _places_of(self, points: Floats) -> Indices:
        """Return the integer coordinates (n, 3) of each point's block."""
        return np.floor((points - self._origin) / self._width).astype(np.int64)

    def _members_by_place(self, mesh: SurfaceMesh) -> dict[tuple[int, ...], Indices]:
        if not len(mesh.triangles):
            return {}
        cells = self._places_of(mesh.vertices)
        lowest = np.array([column.min() for column in cells.T])
        cells -= lowest
        shape = tuple(column.max() + 1 for column in cells.T)
        triangles, blocks = _overlapped_blocks(cells, shape, mesh.triangles)
        order = np.argsort(blocks, kind="stable")
        blocks = blocks[order]
        starts = np.flatnonzero(np.diff(blocks, prepend=-1))
        places = lowest + np.column_stack(np.unravel_index(blocks[starts], shape))
        return dict(zip(map(tuple, places.tolist()), np.split(triangles[order], starts[1:]), strict=True))


@kernel
def _overlapped_blocks(cells: Indices, shape: tuple[int, ...], triangles: Indices) -> tuple[Indices, Indices]:
    """Return all pairs of a triangle and a block that its bounding box meets, in the triangles' order.

    `cells` (n, 3) holds the integer coordinates of each vertex's block, in a grid of this `shape`.
    """
    own = np.empty(len(cells), np.int64)
    for v in range(len(cells)):
        own[v] = (cells[v, 0] * shape[1] + cells[v, 1]) * shape[2] + cells[v, 2]
    seams = 0
    for t in range(len(triangles)):
        seams += not own[triangles[t, 0]] == own[triangles[t, 1]] == own[triangles[t, 2]]
    members = np.empty(len(triangles) + 7 * seams + 1, np.int64)
    blocks = np.empty(len(members), np.int64)
    count = 0
    for t in range(len(triangles)):
        a, b, c = triangles[t, 0], triangles[t, 1], triangles[t, 2]
        if own[a] == own[b] == own[c]:
            members[count] = t
            blocks[count] = own[a]
            count += 1
            continue
        for corner in range(8):
            block = 0
            met = True
            for axis in range(3):
                cell = min(cells[a, axis], cells[b, axis], cells[c, axis]) + (corner >> (2 - axis) & 1)
                met &= cell <= max(cells[a, axis], cells[b, axis], cells[c, axis])
                block = block * shape[axis] + cell
            members[count] = t
            blocks[count] = block
            count += met
    return members[:count], blocks[:count]
