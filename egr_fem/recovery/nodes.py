"""The nodes of a Lagrange space in one region of a distributed mesh, and the patches that they form."""

from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from egr_fem.geometry.bins import Bins
from egr_fem.geometry.facets import geometry_element, tabulated
from egr_fem.geometry.mapping import mapped_points
from egr_fem.model.mesh import global_indices
from egr_fem.model.settings import DEGREES, RecoverySettings
from egr_fem.recovery.halo import Halo, Vertices, exchange, marked_corners
from egr_fem.recovery.patches import (
    Patches,
    balls,
    binned,
    layer_counts,
    layered,
    nearest_reach,
    neighbor_counts,
)
from egr_fem.runtime.arrays import Array, Floats, Indices
from egr_fem.runtime.compat import cell_nodes
from egr_fem.runtime.errors import InputError
from egr_fem.runtime.jit.decorators import kernel


def lagrange_element(space: fem.FunctionSpace) -> basix.finite_element.FiniteElement:
    """Return the space's Basix element, if recovery can read it."""
    element = space.ufl_element()
    scalar = not element.is_mixed and not element.reference_value_shape
    lagrange = scalar and element.element_family == basix.ElementFamily.P and element.degree in DEGREES
    if lagrange and element.basix_element.interpolation_is_identity:
        return element.basix_element
    raise InputError(f"recovery needs a scalar Lagrange element of degree 1, 2 or 3, not {element}")


class RegionDofs(NamedTuple):
    """The DOFs of a function space in the cells of one region.

    Attributes:
        mesh: The whole mesh. The space may be on a submesh of it.
        cells: The region's cells that this rank owns, (c,).
        space: The function space.
        dofs: The local DOFs of each of those cells, (c, k).
    """

    mesh: Mesh
    cells: Indices
    space: fem.FunctionSpace
    dofs: Indices


def region_dofs(space: fem.FunctionSpace, mesh: Mesh, cells: Indices, name: str) -> RegionDofs:
    """Find the DOFs of `cells` in a space on `mesh` or on a submesh. `name` is the side's. Not collective."""
    if _is_on(space, mesh) or not len(cells):
        return RegionDofs(mesh, cells, space, space.dofmap.list.take(cells, axis=0))
    wanted = _corner_points(mesh)[cells]
    held = _corner_points(space.mesh)
    order = np.argsort(held)
    places = np.searchsorted(held, wanted, sorter=order)
    if places.max() == len(held) or (held[order[places]] != wanted).any():
        raise InputError(f"the {name}'s function is not on the mesh, nor on a submesh with all {name} cells")
    return RegionDofs(mesh, cells, space, space.dofmap.list[order[places]])


def _is_on(space: fem.FunctionSpace, mesh: Mesh) -> bool:
    return space.mesh.topology.index_map(3) is mesh.topology.index_map(3)


def _corner_points(mesh: Mesh) -> Array:
    """Return the coordinates of each cell's corners as one key. A submesh copies them bit for bit."""
    corners = mesh.geometry.x[cell_nodes(mesh.geometry)[:, :4]].astype(float)
    return corners.reshape(-1, 12).view("S96").ravel()


class _Cells(NamedTuple):
    """Cells packed for another rank.

    Attributes:
        vertex_ids: The global numbers of their vertices.
        corners: Each cell's vertices, (c, 4), as rows of `vertex_ids`.
        ids: The global numbers of their DOFs.
        nodes: Each cell's DOFs, (c, k), as rows of `ids` and `points`.
        points: The positions of the DOFs, in Å.
    """

    vertex_ids: Indices
    corners: Indices
    ids: Indices
    nodes: Indices
    points: Floats


class MeshNodes:
    """The `sides.Nodes` of one region of a mesh. Making it, and each public method, is collective.

    It keeps the patches of the first extent, which are the same for all values and charges.

    Args:
        vertices: The mesh's vertices.
        region: The cells that the patches may take, with their DOFs.
        seeds: The vertices around which each target's layers of cells start, (t, 3) or (t, 1).
        targets: The points to fit at, (t, 3) in Å.
        settings: The settings that choose the patches.
        scale: The unit of the mesh's coordinates, in Å.

    Attributes:
        extents: The numbers of layers or of nearest nodes to try in turn.
        halos: The halos that the last recovery used, by extent.
    """

    def __init__(
        self,
        vertices: Vertices,
        region: RegionDofs,
        seeds: Indices,
        targets: Floats,
        settings: RecoverySettings,
        scale: float,
    ):
        mesh, cells, space, dofs = region
        element = space.element.basix_element
        self._mesh = mesh
        self._comm = mesh.comm
        self._space = space
        self._vertices = vertices
        self._seeds = seeds
        self._targets = targets
        self._scale = scale
        self._dofs = dofs
        self._corners = vertices.corners.take(cells, axis=0)
        self._cells = cells
        self._shapes = tabulated(geometry_element(mesh), 0, element.points)[0]
        self._cloud: tuple[_Cells, Bins, list[Floats]] | None = None
        # A component of a blocked space numbers its DOFs within the whole space's array.
        block = space.dofmap.index_map_bs
        self._ids = (block * global_indices(space.dofmap.index_map)[:, None] + np.arange(block)).ravel()
        self._offsets = np.cumsum([0, *self._comm.allgather(block * space.dofmap.index_map.size_local)])
        self._by_distance = settings.neighbors is not None
        self._first: tuple[Patches, Halo] | None = None
        self.halos: dict[int, Halo] = {}
        if settings.neighbors is not None:
            self.extents = neighbor_counts(settings.neighbors)
        else:
            self.extents = layer_counts(settings.layers or (2 if element.degree == 1 else 1))

    def patches(self, rows: Indices, extent: int) -> tuple[Patches, Halo]:
        """Return the patches of the targets `rows`, and the halo that fetches their nodes' values."""
        # The first extent is asked for all targets. Later ones are asked only where a fit was ill posed.
        first = extent == self.extents[0]
        if first and self._first:
            self.halos = {extent: self._first[1]}
            return self._first
        patches = self._nearest(rows, int(extent)) if self._by_distance else self._layered(rows, int(extent))
        self.halos[extent] = Halo(self._comm, self._offsets, patches.ids)
        if first:
            self._first = patches, self.halos[extent]
        return patches, self.halos[extent]

    def update_geometry(self, targets: Floats) -> None:
        """Update the patches after the mesh's nodes have moved, and the targets with them to (t, 3) Å."""
        self._targets = targets
        self._cloud = None
        if self._by_distance or self._first is None or not _is_on(self._space, self._mesh):
            self._first = None
            return
        # Layers of cells keep their nodes, so only the positions are fetched again. The rank that owns a
        # DOF may have no cell of this region at it, so the positions are computed from all cells.
        patches, halo = self._first
        dofs, _, entries = _compact(self._space.dofmap.list.copy(), len(self._ids))
        points = np.empty((3, len(self._ids)))
        cells, slots = np.divmod(entries, self._dofs.shape[1])
        points[:, dofs] = self._scale * mapped_points(self._mesh, self._shapes, cells, slots).T
        self._first = patches._replace(points=np.column_stack([halo(axis) for axis in points])), halo

    def anywhere(self, flag: bool) -> bool:
        """Return whether the flag holds on any rank."""
        flags = np.array([flag])
        self._comm.Allreduce(MPI.IN_PLACE, flags, MPI.LOR)
        return bool(flags[0])

    def _layered(self, rows: Indices, layers: int) -> Patches:
        """Return patches of `layers` layers of cells, which may lie on any rank."""
        seeds = self._seeds[rows]
        outgoing = {rank: self._pack(cells) for rank, cells in self._wanted(seeds, layers).items()}
        messages = list(exchange(self._comm, outgoing).values())
        seed_ids = self._vertices.ids[seeds.ravel()]
        vertex_ids, (merged, *vertices) = _merge([seed_ids] + [message.vertex_ids for message in messages])
        ids, places, points = _merge_nodes([(message.ids, message.points) for message in messages])
        corners = np.vstack(
            [place[message.corners] for place, message in zip(vertices, messages, strict=True)]
        )
        nodes = np.vstack([place[message.nodes] for place, message in zip(places, messages, strict=True)])
        size = max(len(vertex_ids), len(ids)) + 1
        return Patches(rows, *layered(merged.reshape(seeds.shape), corners, nodes, layers, size), points, ids)

    def _wanted(self, seeds: Indices, layers: int) -> dict[int, Indices]:
        """Return the cells on this rank that the patches of each rank take, for the ranks that take any.

        Each rank has a front of vertices, which starts at its seeds and advances by one layer of cells at a
        time. Before each step, the front is passed on to the ranks that share its vertices.
        """
        vertices = self._vertices
        fronts = {self._comm.rank: np.zeros(len(vertices.ids), bool)}
        fronts[self._comm.rank][seeds] = True
        for _ in range(layers):
            vertices.spread(fronts)
            wanted = {
                rank: np.flatnonzero(marked_corners(front, self._corners)) for rank, front in fronts.items()
            }
            for rank, cells in wanted.items():
                fronts[rank][self._corners.take(cells, axis=0)] = True
        return {rank: cells for rank, cells in wanted.items() if len(cells) or rank == self._comm.rank}

    def _pack(self, cells: Indices) -> _Cells:
        vertex_ids = self._vertices.ids
        vertices, corners, _ = _compact(self._corners.take(cells, axis=0), len(vertex_ids))
        dofs, nodes, entries = _compact(self._dofs.take(cells, axis=0), len(self._ids))
        rows, slots = np.divmod(entries, self._dofs.shape[1])
        points = self._scale * mapped_points(self._mesh, self._shapes, self._cells[cells[rows]], slots)
        return _Cells(vertex_ids[vertices], corners, self._ids[dofs], nodes, points)

    def _all_nodes(self) -> tuple[_Cells, Bins, list[Floats]]:
        """Return all of this rank's nodes, their bins, and the bounding box of every rank's nodes."""
        own = self._pack(np.arange(len(self._dofs)))
        box = np.array([own.points.min(axis=0, initial=np.inf), own.points.max(axis=0, initial=-np.inf)])
        return own, binned(own.points), self._comm.allgather(box)

    def _nearest(self, rows: Indices, count: int) -> Patches:
        """Return patches of the `count` nearest nodes on any rank.

        This rank's own nodes give an upper bound on each patch's radius. The ranks whose bounding boxes lie
        within that radius then send their nearest nodes.
        """
        self._cloud = self._cloud or self._all_nodes()
        own, bins, boxes = self._cloud
        targets = self._targets[rows]
        reach = nearest_reach(bins, targets, count)
        questions = {}
        for rank, (low, high) in enumerate(boxes):
            gap = np.linalg.norm(np.maximum(np.maximum(low - targets, targets - high), 0), axis=1)
            if (close := np.isfinite(gap) & (gap <= reach)).any() or rank == self._comm.rank:
                questions[rank] = (targets[close], reach[close])
        answers = {}
        for rank, (centers, radii) in exchange(self._comm, questions).items():
            radii = np.minimum(radii, nearest_reach(bins, centers, count))
            if len(found := np.unique(balls(bins, centers, radii)[1])) or rank == self._comm.rank:
                answers[rank] = (own.ids[found], own.points[found])
        ids, _, points = _merge_nodes(list(exchange(self._comm, answers).values()))
        bins = binned(points)
        return Patches(rows, *balls(bins, targets, nearest_reach(bins, targets, count)), points, ids)


@kernel
def _compact(table: Indices, size: int) -> tuple[Indices, Indices, Indices]:
    """Return a table's distinct entries, the table as indices into them, and one flat index of each."""
    flat = table.ravel()
    places = np.full(size, -1)
    for n in range(len(flat)):
        places[flat[n]] = n
    distinct = np.empty(size, np.int64)
    entries = np.empty(size, np.int64)
    count = 0
    for item in range(size):
        distinct[count] = item
        entries[count] = places[item]
        places[item] = count
        count += entries[count] >= 0
    renumbered = np.empty(len(flat), np.int32)
    for n in range(len(flat)):
        renumbered[n] = places[flat[n]]
    return distinct[:count], renumbered.reshape(table.shape), entries[:count]


def _merge(lists: list[Indices]) -> tuple[Indices, list[Indices]]:
    """Return the sorted union of lists of numbers, and each list as indices into the union."""
    # Each list is nearly sorted, and so a stable sort merges them in a few passes.
    numbers = np.concatenate(lists)
    order = np.argsort(numbers, kind="stable")
    ordered = numbers[order]
    fresh = np.ones(len(order), bool)
    fresh[1:] = ordered[1:] != ordered[:-1]
    places = np.empty(len(order), np.int32)
    places[order] = np.cumsum(fresh, dtype=np.int32) - 1
    union = ordered[fresh]
    return union, np.split(places, np.cumsum([len(part) for part in lists])[:-1])


def _merge_nodes(parts: list[tuple[Indices, Floats]]) -> tuple[Indices, list[Indices], Floats]:
    """Apply `_merge` to pairs of global numbers and points, and return the union's points too."""
    ids, places = _merge([part[0] for part in parts])
    points = np.empty((len(ids), 3))
    for place, (_, some) in zip(places, parts, strict=True):
        points[place] = some
    return ids, places, points
