"""Which part of a membrane's slab is lipid, and which keeps its water.

The question is settled on a grid that is fixed in space, so the answer depends neither on the mesh nor on
its partition. The grid's points stand for the centres of probes:

1. The lipid's probe floods the slab from the sides. Wherever it fits, it stays clear of all atoms.
2. The places for the water's probe that it sweeps, or nearly does, are lipid.
3. The water's remaining places fall into connected pockets. A pocket is water, unless it is a small crevice
   beside the lipid that reaches neither bath. So a window that stops the lipid's probe lets no lipid in.
4. Every other point, in the solute too, takes after the nearest of those places.
"""

from typing import NamedTuple

import numpy as np

from egr_fem.geometry.surface import Surface, depths
from egr_fem.model.mesh import MEMBRANE, SOLUTE, MeshPlan
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.jit.decorators import kernel

SPACING = 0.6
"""The grid's spacing is about this, in Å. A window within that of the probe's size may go either way."""

CREVICE_VOLUME = 30.0
"""A pocket is a crevice if its probe's centre has less room than this, in Å³. A larger one is a cavity."""

RIM_EDGE = 0.5
RIM_SLOPE = 0.35
"""Where a face meets the surface, edges are RIM_EDGE × h long. They grow by RIM_SLOPE for each Å."""

_UNKNOWN, _LIPID, _WATER = 0, 1, 2


class _Grid(NamedTuple):
    """Points at origin + steps × index, which are the centres of boxes that fill the slab near the atoms."""

    origin: Floats
    steps: Floats
    shape: Indices

    def indices(self, points: Floats) -> Indices:
        """Return the box (n, 3) of each of (n, 3) points, or the nearest box for one beyond the grid."""
        return np.clip(np.rint((points - self.origin) / self.steps), 0, self.shape - 1).astype(np.int64)

    def covered(self, centers: Floats, radii: Floats) -> Mask:
        """Return which points of the grid lie in any of these balls."""
        inside = np.zeros(self.shape, bool)
        _stamp(inside, np.ascontiguousarray((centers - self.origin) / self.steps), radii, self.steps)
        return inside


def with_lipid(regions: Indices, centroids: Floats, plan: MeshPlan, surface: Surface) -> Indices:
    """Return the tags (m,) of cells that no face of the slab crosses, with those in the lipid changed.

    Args:
        regions: The cells' tags without a membrane.
        centroids: Their centres (m, 3), in Å.
        plan: The plan of the mesh, with its membrane.
        surface: The exact molecular surface.
    """
    assert plan.membrane
    low, high = plan.membrane.faces
    is_lipid = (regions != SOLUTE) & (low < centroids[:, 2]) & (centroids[:, 2] < high)
    atoms = plan.atoms
    radii = atoms.radii + plan.membrane.probe
    near = (atoms.radii > 0) & (atoms.positions[:, 2] + radii > low) & (atoms.positions[:, 2] - radii < high)
    if near.any():
        grid = _grid_around(atoms.positions[near], max(radii.max(), surface.largest), low, high)
        free = ~grid.covered(atoms.positions[near], radii[near])
        labels = _labels(grid, free, plan.membrane.probe, surface, (low, high))
        is_lipid[is_lipid] = labels[tuple(grid.indices(centroids[is_lipid]).T)] == _LIPID
    return np.where(is_lipid, MEMBRANE, regions).astype(regions.dtype)


def rim_spots(plan: MeshPlan, surface: Surface) -> Floats:
    """Return rows of `MeshPlan.spots` along the lines where the slab's faces meet the molecular surface.

    Three dielectrics meet there, and the field is singular.
    """
    length = RIM_EDGE * plan.settings.h
    spots = [np.empty((0, 3))]
    for level in plan.levels:
        near = np.abs(surface.centers[:, 2] - level) < surface.radii + length
        if near.any():
            first = np.floor((surface.centers[near, :2].min(axis=0) - surface.largest) / length)
            last = np.ceil((surface.centers[near, :2].max(axis=0) + surface.largest) / length)
            x, y = length * np.mgrid[first[0] : last[0] + 1, first[1] : last[1] + 1].reshape(2, -1)
            points = np.column_stack([x, y, np.full(len(x), level)])
            spots.append(points[np.abs(depths(surface, points, length)) < length / 2])
    places = np.vstack(spots)
    return np.column_stack([places, np.tile([length, RIM_SLOPE], (len(places), 1))])


def _grid_around(positions: Floats, reach: float, low: float, high: float) -> _Grid:
    """Return a grid whose four sides lie beyond the `reach` of all atoms."""
    layers = int(np.ceil((high - low) / SPACING))
    first = np.floor((positions[:, :2].min(axis=0) - reach) / SPACING) - 1
    last = np.ceil((positions[:, :2].max(axis=0) + reach) / SPACING) + 1
    steps = np.array([SPACING, SPACING, (high - low) / layers])
    origin = np.append(first * SPACING, low + steps[2] / 2)
    return _Grid(origin, steps, np.append(last - first + 1, layers).astype(np.int64))


def _labels(grid: _Grid, free: Mask, probe: float, surface: Surface, faces: tuple[float, float]) -> Indices:
    """Return `_LIPID` or `_WATER` at each point, given where the lipid's probe is `free` of the atoms."""
    # The grid's sides are free, so the pocket of its first point is the one that is open to the sides.
    reached = _pockets(free) == 1
    outline = reached & _beside(~reached)
    centers = grid.origin + grid.steps * np.argwhere(outline)
    swept = reached | grid.covered(centers, np.full(len(centers), probe + SPACING))

    fits = ~grid.covered(surface.centers, surface.radii)
    # A cavity that barely holds the probe may hold no point of the grid, but it has arcs.
    circles, ends, _ = surface.arcs
    probes = circles[:, :3] + circles[:, 6:] * ends[:, 6:]
    fits[tuple(grid.indices(probes[(faces[0] < probes[:, 2]) & (probes[:, 2] < faces[1])]).T)] = True

    pockets = _pockets(fits & ~swept)
    is_crevice = np.zeros(pockets.max() + 1, bool)
    is_crevice[pockets[_beside(fits & swept)]] = True
    is_crevice[pockets[:, :, [0, -1]]] = False
    is_crevice &= np.bincount(pockets.ravel()) * grid.steps.prod() < CREVICE_VOLUME
    labels = np.where(fits, np.where(swept | is_crevice[pockets], _LIPID, _WATER), _UNKNOWN).astype(np.int32)
    _spread(labels, np.ones(labels.shape, bool), np.flatnonzero(labels), np.empty(labels.size, np.int64))
    return labels


def _beside(mask: Mask) -> Mask:
    """Return which points have one of their six neighbours in `mask`."""
    result = np.zeros_like(mask)
    for axis in range(3):
        target = np.moveaxis(result, axis, 0)
        source = np.moveaxis(mask, axis, 0)
        target[1:] |= source[:-1]
        target[:-1] |= source[1:]
    return result


@kernel
def _stamp(inside: Mask, centers: Floats, radii: Floats, steps: Floats) -> None:
    """Mark the points in balls whose `centers` are given in the grid's indices, and whose `radii` in Å."""
    for b in range(len(radii)):
        x, y, z = centers[b, 0], centers[b, 1], centers[b, 2]
        width = radii[b] / steps[0]
        for i in range(max(int(np.ceil(x - width)), 0), min(int(x + width) + 1, inside.shape[0])):
            for j in range(max(int(np.ceil(y - width)), 0), min(int(y + width) + 1, inside.shape[1])):
                square = radii[b] ** 2 - ((i - x) * steps[0]) ** 2 - ((j - y) * steps[1]) ** 2
                if square > 0:
                    height = np.sqrt(square) / steps[2]
                    top = min(int(np.floor(z + height)) + 1, inside.shape[2])
                    for k in range(max(int(np.ceil(z - height)), 0), top):
                        inside[i, j, k] = True


@kernel
def _pockets(mask: Mask) -> Indices:
    """Number the connected parts of `mask` from 1, in the order of their first points; the rest gets 0."""
    labels = np.zeros(mask.shape, np.int32)
    flat = labels.reshape(-1)
    allowed = mask.reshape(-1)
    queue = np.empty(len(flat), np.int64)
    seed = np.empty(1, np.int64)
    count = 0
    for point in range(len(flat)):
        if allowed[point] and flat[point] == 0:
            count += 1
            flat[point] = count
            seed[0] = point
            _spread(labels, mask, seed, queue)
    return labels


@kernel
def _spread(labels: Indices, mask: Mask, seeds: Indices, queue: Indices) -> None:
    """Pass the labels of the `seeds` on to the unlabelled points of `mask`, breadth first."""
    flat = labels.reshape(-1)
    allowed = mask.reshape(-1)
    strides = (labels.shape[1] * labels.shape[2], labels.shape[2], 1)
    for n in range(len(seeds)):
        queue[n] = seeds[n]
    end = len(seeds)
    done = 0
    while done < end:
        point = queue[done]
        done += 1
        for axis in range(3):
            index = point // strides[axis] % labels.shape[axis]
            for way in (-1, 1):
                other = point + way * strides[axis]
                if 0 <= index + way < labels.shape[axis] and allowed[other] and flat[other] == 0:
                    flat[other] = flat[point]
                    queue[end] = other
                    end += 1
