"""Filling one block with tetrahedra: its job for gmsh, the checks of the answer, and the retries."""

import logging
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from egr_fem.meshing.blocks.grading import Slopes
from egr_fem.meshing.gmsh.client import Gmsh
from egr_fem.meshing.surface.shells import Shells, connected_sets
from egr_fem.meshing.volume.boundaries import BEYOND, Part
from egr_fem.meshing.volume.inner_nodes import Room, inner_nodes
from egr_fem.meshing.volume.optimization import optimized
from egr_fem.meshing.volume.slivers import cell_volumes, cells_below, without_slivers
from egr_fem.model.mesh import SOLUTE, Tetrahedra
from egr_fem.runtime.arrays import Array, Floats, Indices
from egr_fem.runtime.errors import NumericalError

if TYPE_CHECKING:
    from egr_fem.meshing.gmsh.server import Filled, FillJob

log = logging.getLogger(__name__)

HXT = 10
DELAUNAY = 1
"""These are gmsh's numbers for its fast algorithm, and for a slower one that fails on other inputs."""

TRIES = ((HXT, 0), (HXT, 1), (DELAUNAY, 0), (DELAUNAY, 1))
"""The algorithm of each try at a block, and the number of cyclic shifts of the axes.

With other axes gmsh inserts the vertices in another order, and breaks the ties on flat walls differently.
"""

LEAST_PATIENCE = 30.0
PATIENCE_PER_NODE = 2e-3
"""gmsh is stopped after LEAST_PATIENCE + PATIENCE_PER_NODE × nodes seconds, which is over ten times what its
slower algorithm needs."""

FAR_SHARE = 0.72
"""Outside the solute, the inner nodes are packed with this share of the far slope. The far field has few
nodes, and with the full slope an ion's potential would have twice the error."""

VOLUME_TOLERANCE = 1e-6
"""The sum of a volume's cells may differ from the volume by this share, which allows for rounding."""

FLAT = 1e-9
"""A cell with a lower radius ratio is flat. Rounding gives such a cell about 10⁻¹⁵."""

_CELL_BYTES = 32
"""gmsh returns each cell as four node tags of eight bytes."""


class Block(NamedTuple):
    """All that determines the cells of one block. Its v volumes are the connected parts of its regions.

    Attributes:
        vertices: The positions (n, 3) of the vertices on the volumes' boundaries, in Å.
        triangles: The vertices (m, 3) of each triangle of those boundaries.
        sides: The volume (m, 2) behind and in front of each triangle, or `BEYOND` outside the block.
        regions: The tag (v,) of each volume.
        sizes: The size (v,) of each volume, in Å³.
        room: The space that the volumes fill together.
    """

    vertices: Floats
    triangles: Indices
    sides: Indices
    regions: Indices
    sizes: Floats
    room: Room

    def arrays(self) -> list[Array]:
        """Return the arrays from which the others follow."""
        return [self.vertices, self.triangles, self.sides, self.regions]


class Style(NamedTuple):
    """How the blocks of one mesh are filled.

    Attributes:
        solute: The growth of the edges in the solute.
        solvent: Their growth in all other regions.
        curved: Whether the surfaces will be curved or refined, for which wedges must be split.
        alone: Whether there is only one block. gmsh may then change its triangles, if it must.
    """

    solute: Slopes
    solvent: Slopes
    curved: bool
    alone: bool


def block_of(part: Part, room: Room) -> Block:
    """Return a block with its connected volumes, given all triangles around them and the block's space."""
    _, vertices, triangles, regions = part
    sides = np.full(regions.shape, BEYOND)
    tags: list[int] = []
    sizes: list[float] = []
    for tag in np.flatnonzero(np.bincount(regions[regions != BEYOND])).tolist():
        behind, in_front = (regions == tag).T
        labels, own = _volumes(vertices, np.vstack([triangles[behind], triangles[in_front, ::-1]]))
        sides[behind, 0], sides[in_front, 1] = np.split(len(sizes) + labels, [behind.sum()])
        tags += [tag] * len(own)
        sizes += own.tolist()
    return Block(vertices, triangles, sides, np.array(tags), np.array(sizes), room)


def _volumes(vertices: Floats, triangles: Indices) -> tuple[Indices, Floats]:
    """Return the connected volume (m,) that each outward-facing triangle bounds, and the volumes' sizes."""
    roots = connected_sets(triangles, len(vertices))[triangles[:, 0]]
    a, b, c = vertices.take(triangles.T, axis=0) - vertices.take(roots, axis=0)
    cones = np.einsum("fx,fx->f", a, np.cross(b, c)) / 6
    enclosed = np.bincount(roots, cones)
    # A shell of negative volume is a hole. Only with several outer shells does it take rays to tell in which.
    if np.sum(enclosed > 0) == 1:
        roots[:] = enclosed.argmax()
    elif (enclosed < 0).any():
        shells = Shells.of(vertices, triangles)
        roots = np.where(shells.volumes > 0, np.arange(len(shells.volumes)), shells.parents)[shells.labels]
    if roots.min() < 0:
        raise NumericalError("the walls of a block do not enclose its surfaces")
    labels = (np.cumsum(np.bincount(roots) > 0) - 1)[roots]
    return labels, np.bincount(labels, cones)


def fill_block(gmsh: Gmsh, block: Block, style: Style) -> Tetrahedra:
    """Return the block's cells, ready for curving and refining. Its vertices are their first nodes.

    Raises:
        NumericalError: If each of the `TRIES` has failed.
    """
    slopes = np.array([style.solute if tag == SOLUTE else style.solvent for tag in block.regions])
    slopes[block.regions != SOLUTE, 2] *= FAR_SHARE
    inner = inner_nodes(block.vertices, block.triangles, block.sides, slopes, block.room)
    *earlier, last = TRIES
    for algorithm, shifts in earlier:
        try:
            return _filled(gmsh, block, inner, style, algorithm, shifts)
        except NumericalError as problem:
            log.info("a block is tried again: %s", problem)
    return _filled(gmsh, block, inner, style, *last)


def _filled(gmsh: Gmsh, block: Block, inner: Floats, style: Style, algorithm: int, shifts: int) -> Tetrahedra:
    """Make one try at a block with these `inner` nodes (k, 3)."""
    center = (block.vertices.min(axis=0) + block.vertices.max(axis=0)) / 2
    job, curved = _job(block, inner, center, algorithm, shifts)
    patience = LEAST_PATIENCE + PATIENCE_PER_NODE * (len(block.vertices) + len(inner))
    filled: Filled = gmsh.run("fill", job, patience)
    if not style.alone:
        _require_same_triangles(job, filled)
    cells = _tags(filled["cells"], 4)
    added, numbers = _added_nodes(len(block.vertices), filled, cells)
    nodes = np.vstack([block.vertices, center + np.roll(added, -shifts, axis=1)])
    cells = np.take(numbers, cells)
    inside = np.repeat(np.arange(len(block.sizes)), [len(part) // _CELL_BYTES for part in filled["cells"]])
    _check(nodes, cells, inside, block.sizes)
    returned = list(zip(filled["triangles"], curved, strict=True))
    surfaces = numbers[_tags([part for part, is_curved in returned if is_curved and style.curved], 3)]
    mesh = optimized(Tetrahedra(nodes, cells, block.regions[inside]), surfaces)
    fixed = np.zeros(len(mesh.nodes), bool)
    fixed[numbers[_tags([part for part, is_curved in returned if not is_curved], 3)]] = True
    mesh = without_slivers(mesh, fixed)
    require_no_flat_cells(mesh)
    return mesh


def require_no_flat_cells(mesh: Tetrahedra) -> None:
    """Refuse cells that owe their volume to rounding, as one with four corners on a wall may."""
    if count := len(cells_below(mesh.nodes, mesh.cells, FLAT)):
        raise NumericalError(f"gmsh made {count} flat cells")


def _tags(parts: list[bytes], width: int) -> Indices:
    return np.frombuffer(b"".join(parts), np.int64).reshape(-1, width)


def _job(
    block: Block, inner: Floats, center: Floats, algorithm: int, shifts: int
) -> tuple["FillJob", list[bool]]:
    """Return the job for gmsh, which counts from 1, and which of its surfaces lie between two volumes."""
    # HXT tells the volumes by the surfaces around them, so a hole must not share one with the outer wall.
    shells = connected_sets(block.triangles, len(block.vertices))[block.triangles[:, 0]]
    volume_pairs = (block.sides.min(axis=1) + 1) * len(block.sizes) + block.sides.max(axis=1)
    pairs = volume_pairs * len(block.vertices) + shells
    order = np.argsort(pairs, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(pairs[order])) + 1)
    surfaces = {tag: (block.triangles[group] + 1).tobytes() for tag, group in enumerate(groups, start=1)}
    volumes: dict[int, list[int]] = {volume + 1: [] for volume in range(len(block.sizes))}
    curved = []
    for tag, group in enumerate(groups, start=1):
        sides = [side for side in block.sides[group[0]].tolist() if side != BEYOND]
        for side in sides:
            volumes[side + 1].append(tag)
        curved.append(len(sides) == 2)
    # gmsh's tolerances scale with the coordinates.
    nodes, inner = (np.roll(points - center, shifts, axis=1) for points in (block.vertices, inner))
    job: FillJob = {
        "nodes": nodes.tobytes(),
        "inner": inner.tobytes(),
        "surfaces": surfaces,
        "volumes": volumes,
        "algorithm": algorithm,
    }
    return job, curved


def _added_nodes(given: int, filled: "Filled", cells: Indices) -> tuple[Floats, Indices]:
    """Return the nodes that the `cells` use beyond the `given` first ones, and the new number of each tag."""
    tags = np.frombuffer(filled["tags"], np.int64)
    used = np.zeros(int(tags.max()) + 1, bool)
    used[cells] = True
    added = (tags > given) & used[tags]
    numbers = np.arange(len(used)) - 1
    numbers[tags[added]] = given + np.arange(added.sum())
    return np.frombuffer(filled["coordinates"]).reshape(-1, 3)[added], numbers


def _require_same_triangles(job: "FillJob", filled: "Filled") -> None:
    """Refuse cells that would not meet those of another block."""

    def in_order(parts: list[bytes]) -> Indices:
        triangles = np.sort(_tags(parts, 3), axis=1)
        return triangles[np.lexsort(triangles.T)]

    given = list(job["surfaces"].values())
    if given != filled["triangles"] and not np.array_equal(in_order(given), in_order(filled["triangles"])):
        raise NumericalError("gmsh changed the triangles of the surface")


def _check(nodes: Floats, cells: Indices, inside: Indices, volumes: Floats) -> None:
    """Refuse cells that do not fill the `volumes`, as they would not if any were inverted or missing."""
    sizes = np.abs(cell_volumes(nodes, cells))
    if not np.allclose(np.bincount(inside, sizes, len(volumes)), volumes, rtol=VOLUME_TOLERANCE, atol=0):
        raise NumericalError("gmsh's cells do not fill the space between the surfaces")
