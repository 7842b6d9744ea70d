"""Cutting a triangulation into patches that can be edited apart, and joining them again.

A patch holds every triangle that reaches into one block of a lattice. Only those wholly in the block may
change, and they stay in it. So the edits of two patches cannot meet, and need not know of each other.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from egr_fem.runtime.arrays import Floats, Indices, Mask

LOOSE, ON_SURFACE, ON_CREASE = 0, 1, 2
"""Where a vertex is: near the exact surface, on it, or on one of its sharp edges."""


@dataclass(frozen=True, eq=False)
class Sheet:
    """Triangles, and what remeshing knows of their vertices.

    Attributes:
        vertices: (n, 3), Å.
        normals: (n, 3), of the exact surface.
        sizes: (n,), the wanted edge length, Å.
        places: (n,), `LOOSE`, `ON_SURFACE` or `ON_CREASE`.
        triangles: (m, 3), anticlockwise from the solvent.
    """

    vertices: Floats
    normals: Floats
    sizes: Floats
    places: Indices
    triangles: Indices

    def on(self, kept: Indices | Mask, triangles: Indices) -> "Sheet":
        """Return the sheet of the `kept` vertices, with `triangles` that count among those alone."""
        return Sheet(self.vertices[kept], self.normals[kept], self.sizes[kept], self.places[kept], triangles)

    def with_only(self, triangles: Indices) -> tuple["Sheet", Mask]:
        """Return the sheet of these `triangles` (m, 3), and which of the vertices it has kept."""
        kept = np.zeros(len(self.vertices), bool)
        kept[triangles] = True
        numbers = np.cumsum(kept) - 1
        return self.on(kept, numbers[triangles]), kept


@dataclass(frozen=True, eq=False)
class Patch:
    """The triangles that reach into a block.

    Attributes:
        names: (n,) numbers that tell the sheet's vertices apart, and are the same in every patch.
        outside: (n,) whether each lies in another block.
        box: (2, 3), the block's lowest and highest corner, Å.
    """

    sheet: Sheet
    names: Indices
    outside: Mask
    box: Floats


@dataclass(frozen=True, eq=False)
class Piece:
    """A block's own triangles.

    Attributes:
        shared: (s,) the vertices that other pieces may have too. They have not changed.
        names: (s,) as in `Patch`.
    """

    sheet: Sheet
    shared: Indices
    names: Indices


class Patches:
    """The patches of a sheet, on a lattice of blocks that are wider than any triangle.

    Args:
        sheet: Closed.
        origin: (3,) a corner of some block, Å.
        width: Of the blocks, Å.

    Attributes:
        counts: (p,) the triangles of each patch.
    """

    def __init__(self, sheet: Sheet, origin: Floats, width: float) -> None:
        self._sheet = sheet
        self._origin = origin
        self._width = width
        cells = np.floor((sheet.vertices - origin) / width).astype(np.int64).T.copy()
        self._lowest = cells.min(axis=1)
        cells -= self._lowest[:, None]
        self._shape = tuple(cells.max(axis=1) + 1)
        self._homes = np.ravel_multi_index(tuple(cells), self._shape)
        triangles, blocks = self._reached(cells)
        order = np.argsort(blocks, kind="stable")
        self._members = triangles[order]
        blocks = blocks[order]
        self._starts = np.flatnonzero(np.diff(blocks, prepend=-1))
        self._blocks = blocks[self._starts]
        self.counts = np.diff(self._starts, append=len(blocks))

    def __getitem__(self, index: int) -> Patch:
        members = self._members[self._starts[index] :][: self.counts[index]]
        kept, triangles = np.unique(self._sheet.triangles[members], return_inverse=True)
        block = self._blocks[index]
        cell = self._lowest + np.unravel_index(block, self._shape)
        box = self._origin + self._width * np.array([cell, cell + 1])
        return Patch(self._sheet.on(kept, triangles.reshape(-1, 3)), kept, self._homes[kept] != block, box)

    def _reached(self, cells: Indices) -> tuple[Indices, Indices]:
        """Pair each triangle with every block that its bounding box meets; `cells` is (3, n)."""
        first, second, third = self._homes[self._sheet.triangles.T]
        whole = (first == second) & (first == third)
        triangles = [np.flatnonzero(whole)]
        blocks = [first[whole]]
        straddling = np.flatnonzero(~whole)
        corners = cells[:, self._sheet.triangles[straddling].T]
        low = corners.min(axis=1)
        high = corners.max(axis=1)
        for offset in product((0, 1), repeat=3):
            cell = low + np.array(offset)[:, None]
            met = (cell <= high).all(axis=0)
            triangles.append(straddling[met])
            blocks.append(np.ravel_multi_index(tuple(cell[:, met]), self._shape))
        return np.concatenate(triangles), np.concatenate(blocks)


def join(pieces: Sequence[Piece]) -> Sheet:
    """Return one sheet of all `pieces`."""
    sheets = [piece.sheet for piece in pieces]
    firsts = np.cumsum([0] + [len(sheet.vertices) for sheet in sheets])
    heap = Sheet(
        np.concatenate([sheet.vertices for sheet in sheets]),
        np.concatenate([sheet.normals for sheet in sheets]),
        np.concatenate([sheet.sizes for sheet in sheets]),
        np.concatenate([sheet.places for sheet in sheets]),
        np.concatenate([sheet.triangles + first for sheet, first in zip(sheets, firsts, strict=False)]),
    )
    shared = np.concatenate([piece.shared + first for piece, first in zip(pieces, firsts, strict=False)])
    names = np.concatenate([piece.names for piece in pieces])
    _, first_copies, copies = np.unique(names, return_index=True, return_inverse=True)
    originals = np.arange(len(heap.vertices))
    originals[shared] = shared[first_copies[copies]]
    kept = originals == np.arange(len(originals))
    numbers = (np.cumsum(kept) - 1)[originals]
    return heap.on(np.flatnonzero(kept), numbers[heap.triangles])
