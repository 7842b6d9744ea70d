"""Domain decomposition of a surface mesh into patches that can be edited independently.

Space is divided into cubic blocks, and a patch holds every triangle that reaches into one block. Only the
triangles that lie wholly in the block may be edited, and they must stay in it. Edits in different patches
therefore cannot collide, and the patches need no communication until they are joined again.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from egr_fem.runtime.arrays import Array, Floats, Indices, Mask
from egr_fem.runtime.jit.decorators import kernel

NEAR_SURFACE, ON_SURFACE, ON_CREASE, DISPLACED = 0, 1, 2, 3
"""The placement of a vertex: only near the exact surface, on it, on one of its sharp creases, or left off it
by the cut at a plane."""


@dataclass(frozen=True, eq=False)
class SurfaceMesh:
    """A triangle mesh, with the data on its n vertices that remeshing needs.

    Attributes:
        vertices: The positions (n, 3), in Å.
        normals: The normal (n, 3) of the exact surface at or near each vertex.
        sizes: The target edge length (n,) at each vertex, in Å.
        placement: Each vertex's placement (n,), such as `ON_SURFACE`.
        triangles: The vertices (m, 3) of each triangle, anticlockwise as seen from the solvent.
    """

    vertices: Floats
    normals: Floats
    sizes: Floats
    placement: Indices
    triangles: Indices

    def arrays(self) -> list[Array]:
        """Return all of the mesh's arrays."""
        return [self.triangles, self.placement, self.vertices, self.normals, self.sizes]

    def subset(self, kept: Indices | Mask, triangles: Indices) -> "SurfaceMesh":
        """Return the mesh of the `kept` vertices and of `triangles`, which use the new numbering."""
        rows = np.flatnonzero(kept) if kept.dtype == bool else kept
        arrays: list[Array] = [self.vertices, self.normals, self.sizes, self.placement]
        vertices, normals, sizes, placement = (values.take(rows, axis=0) for values in arrays)
        return SurfaceMesh(vertices, normals, sizes, placement, triangles)

    def restricted_to(self, triangles: Indices) -> tuple["SurfaceMesh", Mask]:
        """Return the mesh of these `triangles` (m, 3) alone, and a mask of the vertices that it keeps."""
        kept = np.zeros(len(self.vertices), bool)
        kept[triangles] = True
        numbers = np.cumsum(kept) - 1
        return self.subset(kept, numbers.take(triangles)), kept


@dataclass(frozen=True, eq=False)
class Patch:
    """The triangles that reach into one block.

    Attributes:
        mesh: The triangles, with n vertices in a local numbering.
        ids: A global identifier (n,) of each vertex, which is the same in every patch that has the vertex.
        outside: Whether (n,) each vertex lies in another block.
        box: The lowest and the highest corner (2, 3) of the block, in Å.
    """

    mesh: SurfaceMesh
    ids: Indices
    outside: Mask
    box: Floats


@dataclass(frozen=True, eq=False)
class BlockMesh:
    """The triangles that one block contributes to the joined mesh. Each triangle belongs to one block.

    Attributes:
        mesh: The triangles, in a local numbering of the vertices.
        shared: The vertices (s,) that other blocks may have too. No edit has moved or removed them.
        ids: The global identifiers (s,) of those vertices, as in `Patch`.
    """

    mesh: SurfaceMesh
    shared: Indices
    ids: Indices


class Patches:
    """The p nonempty patches of a closed mesh. Indexing this object builds one `Patch`.

    Args:
        mesh: The whole mesh.
        origin: The position (3,) of a corner of one block, in Å.
        width: The edge length of the blocks, in Å. It must exceed that of every triangle.

    Attributes:
        counts: The number (p,) of triangles in each patch.
        boxes: The lowest and the highest corner (p, 2, 3) of each patch's block, in Å.
    """

    def __init__(self, mesh: SurfaceMesh, origin: Floats, width: float) -> None:
        self._mesh = mesh
        self._numbers = np.full(len(mesh.vertices), -1)
        cells = np.floor((mesh.vertices - origin) / width).astype(np.int64)
        lowest = np.array([column.min() for column in cells.T])
        cells -= lowest
        self._shape = tuple(column.max() + 1 for column in cells.T)
        self._vertex_blocks, triangles, blocks = _overlapped_blocks(cells, self._shape, mesh.triangles)
        order = np.argsort(blocks, kind="stable")
        self._members = triangles[order]
        blocks = blocks[order]
        self._starts = np.flatnonzero(np.diff(blocks, prepend=-1))
        self._blocks = blocks[self._starts]
        self.counts = np.diff(self._starts, append=len(blocks))
        corners = lowest + np.column_stack(np.unravel_index(self._blocks, self._shape))
        self.boxes = origin + width * np.stack([corners, corners + 1], axis=1)

    def members(self, index: int) -> Indices:
        """Return the numbers in the whole mesh of a patch's triangles."""
        return self._members[self._starts[index] :][: self.counts[index]]

    def __getitem__(self, index: int) -> Patch:
        members = self.members(index)
        kept, triangles = renumbered(self._mesh.triangles, members, self._numbers)
        block = self._blocks[index]
        box = self.boxes[index]
        return Patch(self._mesh.subset(kept, triangles), kept, self._vertex_blocks[kept] != block, box)


@kernel
def _overlapped_blocks(
    cells: Indices, shape: tuple[int, ...], triangles: Indices
) -> tuple[Indices, Indices, Indices]:
    """Return each vertex's block, and all pairs of a triangle and a block that its bounding box meets.

    `cells` (n, 3) holds the integer coordinates of each vertex's block, in a grid of this `shape`.
    """
    own = np.empty(len(cells), np.int64)
    for v in range(len(cells)):
        own[v] = (cells[v, 0] * shape[1] + cells[v, 1]) * shape[2] + cells[v, 2]
    straddling = np.empty(len(triangles), np.int64)
    seams = 0
    for t in range(len(triangles)):
        straddling[seams] = t
        seams += not own[triangles[t, 0]] == own[triangles[t, 1]] == own[triangles[t, 2]]
    members = np.empty(len(triangles) + 7 * seams + 1, np.int64)
    blocks = np.empty(len(members), np.int64)
    count = 0
    for t in range(len(triangles)):
        members[count] = t
        blocks[count] = own[triangles[t, 0]]
        count += own[triangles[t, 0]] == own[triangles[t, 1]] == own[triangles[t, 2]]
    for corner in range(8):
        for t in straddling[:seams]:
            block = 0
            met = True
            for axis in range(3):
                a, b, c = (
                    cells[triangles[t, 0], axis],
                    cells[triangles[t, 1], axis],
                    cells[triangles[t, 2], axis],
                )
                cell = min(a, b, c) + (corner >> (2 - axis) & 1)
                met &= cell <= max(a, b, c)
                block = block * shape[axis] + cell
            members[count] = t
            blocks[count] = block
            count += met
    return own, members[:count], blocks[:count]


@kernel
def renumbered(triangles: Indices, members: Indices, numbers: Indices) -> tuple[Indices, Indices]:
    """Return the vertices (k,) of triangles[members] in their order of use, and the renumbered triangles.

    `numbers` is scratch space with an entry for each vertex. It holds −1 throughout, before and afterwards.
    """
    kept = np.empty(3 * len(members), np.int64)
    own = np.empty((len(members), 3), np.int64)
    count = 0
    for n in range(len(members)):
        for k in range(3):
            v = triangles[members[n], k]
            if numbers[v] < 0:
                numbers[v] = count
                kept[count] = v
                count += 1
            own[n, k] = numbers[v]
    for v in kept[:count]:
        numbers[v] = -1
    return kept[:count].copy(), own


def concatenated(meshes: Sequence[SurfaceMesh], triangles: Indices) -> SurfaceMesh:
    """Return the mesh of these `triangles` (m, 3) on the vertices of all `meshes`, taken in order."""
    return SurfaceMesh(
        np.concatenate([mesh.vertices for mesh in meshes]),
        np.concatenate([mesh.normals for mesh in meshes]),
        np.concatenate([mesh.sizes for mesh in meshes]),
        np.concatenate([mesh.placement for mesh in meshes]),
        triangles,
    )


def side_by_side(meshes: Sequence[SurfaceMesh]) -> SurfaceMesh:
    """Return the `meshes` as one, without merging any vertices."""
    offsets = np.cumsum([0] + [len(mesh.vertices) for mesh in meshes])
    triangles = [mesh.triangles + offset for mesh, offset in zip(meshes, offsets, strict=False)]
    return concatenated(meshes, np.concatenate(triangles))


def join(blocks: Sequence[BlockMesh]) -> SurfaceMesh:
    """Join the meshes of the `blocks` into one, merging the shared vertices that have the same id."""
    meshes = [block.mesh for block in blocks]
    offsets = np.cumsum([0] + [len(mesh.vertices) for mesh in meshes])
    combined = side_by_side(meshes)
    shared = np.concatenate([block.shared + offset for block, offset in zip(blocks, offsets, strict=False)])
    ids = np.concatenate([block.ids for block in blocks])
    _, first_copies, copies = np.unique(ids, return_index=True, return_inverse=True)
    originals = np.arange(len(combined.vertices))
    originals[shared] = shared[first_copies[copies]]
    kept = originals == np.arange(len(originals))
    numbers = (np.cumsum(kept) - 1)[originals]
    return combined.subset(np.flatnonzero(kept), numbers.take(combined.triangles))
