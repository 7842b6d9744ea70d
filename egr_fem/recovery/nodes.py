"""The nodes of a Lagrange space on one side of a distributed mesh, and their patches."""

from functools import cached_property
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
from egr_fem.recovery.halo import Halo, exchange
from egr_fem.recovery.interface import Interface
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


def lagrange_element(space: fem.FunctionSpace) -> basix.finite_element.FiniteElement:
    """Return the space's Basix element, if recovery can read it."""
    element = space.ufl_element()
    scalar = not element.is_mixed and not element.reference_value_shape
    lagrange = scalar and element.element_family == basix.ElementFamily.P and element.degree in DEGREES
    if lagrange and element.basix_element.interpolation_is_identity:
        return element.basix_element
    raise InputError(f"recovery needs a scalar Lagrange element of degree 1, 2 or 3, not {element}")


def side_dofs(space: fem.FunctionSpace, interface: Interface, name: str) -> Indices:
    """Return the DOFs (c, k) of a side's owned cells, from a space on the mesh or on a submesh. Local."""
    mesh = interface.mesh
    cells = interface.cells[name]
    if space.mesh.topology.index_map(3) is mesh.topology.index_map(3):
        return space.dofmap.list[cells]
    if not len(cells):
        return space.dofmap.list[:0]
    wanted = _corner_points(mesh)[cells]
    held = _corner_points(space.mesh)
    order = np.argsort(held)
    places = np.searchsorted(held, wanted, sorter=order)
    if places.max() == len(held) or (held[order[places]] != wanted).any():
        raise InputError(f"the {name}'s function is not on the mesh, nor on a submesh with all {name} cells")
    return space.dofmap.list[order[places]]


def _corner_points(mesh: Mesh) -> Array:
    """Return each cell's corners as one key; a submesh copies them bit for bit."""
    corners = mesh.geometry.x[cell_nodes(mesh.geometry)[:, :4]].astype(float)
    return corners.reshape(-1, 12).view("S96").ravel()


class _Cells(NamedTuple):
    """Cells for another rank: `corners` are rows of `vertex_ids`, and `nodes` of `ids` and `points`."""

    vertex_ids: Indices
    corners: Indices
    ids: Indices
    nodes: Indices
    points: Floats


class MeshNodes:
    """One side's nodes, for `sides`. Making it, and each public method, is collective.

    Attributes:
        halos: The readers of the last recovery, by extent.
    """

    def __init__(
        self,
        interface: Interface,
        name: str,
        space: fem.FunctionSpace,
        dofs: Indices,
        settings: RecoverySettings,
    ):
        mesh = interface.mesh
        element = space.element.basix_element
        cells = interface.cells[name]
        self._interface = interface
        self._comm = mesh.comm
        self._dofs = dofs
        self._all_dofs = space.dofmap.list
        self._corners = interface.vertices.corners[cells]
        self._cells = cells
        self._shapes = tabulated(geometry_element(mesh), 0, element.points)[0]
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
        """Return the patches of these facets, and what fetches their nodes' values from their owners."""
        # Only the first extent takes all facets whatever the charges, and so can be kept.
        first = extent == self.extents[0]
        if first and self._first:
            self.halos = {extent: self._first[1]}
            return self._first
        patches = self._nearest(rows, int(extent)) if self._by_distance else self._layered(rows, int(extent))
        self.halos[extent] = Halo(self._comm, self._offsets, patches.ids)
        if first:
            self._first = patches, self.halos[extent]
        return patches, self.halos[extent]

    def follow(self, interface: Interface) -> None:
        """Take in that the mesh's nodes have moved. Layers of cells keep their members."""
        self._interface = interface
        vars(self).pop("_cloud", None)
        if self._by_distance or self._first is None:
            self._first = None
            return
        patches, halo = self._first
        # A DOF's owner may have none of this side's cells at it, so all its cells count.
        dofs, _, entries = _compact(self._all_dofs, len(self._ids))
        points = np.empty((3, len(self._ids)))
        points[:, dofs] = mapped_points(
            interface.mesh, self._shapes, *np.divmod(entries, self._dofs.shape[1])
        ).T
        self._first = patches._replace(points=np.column_stack([halo(axis) for axis in points])), halo

    def anywhere(self, flag: bool) -> bool:
        """Return whether the flag holds on any rank."""
        flags = np.array([flag])
        self._comm.Allreduce(MPI.IN_PLACE, flags, MPI.LOR)
        return bool(flags[0])

    def _layered(self, rows: Indices, layers: int) -> Patches:
        seeds = self._interface.seeds[rows]
        outgoing = {rank: self._pack(cells) for rank, cells in self._wanted(seeds, layers).items()}
        parcels = list(exchange(self._comm, outgoing).values())
        seed_ids = self._interface.vertices.ids[seeds.ravel()]
        vertex_ids, (merged, *vertices) = _merge([seed_ids] + [parcel.vertex_ids for parcel in parcels])
        ids, places, points = _merge_nodes([(parcel.ids, parcel.points) for parcel in parcels])
        corners = np.vstack([place[parcel.corners] for place, parcel in zip(vertices, parcels, strict=True)])
        nodes = np.vstack([place[parcel.nodes] for place, parcel in zip(places, parcels, strict=True)])
        size = max(len(vertex_ids), len(ids)) + 1
        return Patches(rows, *layered(merged.reshape(seeds.shape), corners, nodes, layers, size), points, ids)

    def _wanted(self, seeds: Indices, layers: int) -> dict[int, Indices]:
        """Return, for each rank whose patches reach this one, the cells here that they take.

        Each rank's front of vertices advances a layer at a time, and crosses to whoever shares them.
        """
        vertices = self._interface.vertices
        fronts = {self._comm.rank: np.zeros(len(vertices.ids), bool)}
        fronts[self._comm.rank][seeds] = True
        for _ in range(layers):
            vertices.spread(fronts)
            wanted = {
                rank: np.flatnonzero(front[self._corners].any(axis=1)) for rank, front in fronts.items()
            }
            for rank, cells in wanted.items():
                fronts[rank][self._corners[cells]] = True
        return {rank: cells for rank, cells in wanted.items() if len(cells) or rank == self._comm.rank}

    def _pack(self, cells: Indices) -> _Cells:
        vertex_ids = self._interface.vertices.ids
        vertices, corners, _ = _compact(self._corners[cells], len(vertex_ids))
        dofs, nodes, entries = _compact(self._dofs[cells], len(self._ids))
        rows, slots = np.divmod(entries, self._dofs.shape[1])
        points = mapped_points(self._interface.mesh, self._shapes, self._cells[cells[rows]], slots)
        return _Cells(vertex_ids[vertices], corners, self._ids[dofs], nodes, points)

    @cached_property
    def _cloud(self) -> tuple[_Cells, Bins, list[Floats]]:
        """All of this rank's nodes, their bins, and every rank's bounding box."""
        own = self._pack(np.arange(len(self._dofs)))
        box = np.array([own.points.min(axis=0, initial=np.inf), own.points.max(axis=0, initial=-np.inf)])
        return own, binned(own.points), self._comm.allgather(box)

    def _nearest(self, rows: Indices, count: int) -> Patches:
        """The nodes here bound each patch's radius; the ranks within it send their own nearest."""
        own, bins, boxes = self._cloud
        targets = self._interface.targets.points[rows]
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


def _compact(table: Indices, size: int) -> tuple[Indices, Indices, Indices]:
    """Return a table's distinct entries, the table as rows of those, and a flat place of each in it."""
    places = np.full(size, -1)
    places[table.ravel()] = np.arange(table.size)
    distinct = np.flatnonzero(places >= 0)
    return distinct, (np.cumsum(places >= 0, dtype=np.int32) - 1)[table], places[distinct]


def _merge(lists: list[Indices]) -> tuple[Indices, list[Indices]]:
    """Return the sorted union of lists of numbers, and each list as rows of it."""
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
    """`_merge` for pairs of global numbers and points; also returns the union's points."""
    ids, places = _merge([part[0] for part in parts])
    points = np.empty((len(ids), 3))
    for place, (_, some) in zip(places, parts, strict=True):
        points[place] = some
    return ids, places, points
