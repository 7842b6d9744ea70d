"""Moving some nodes of a distributed mesh: the inner nodes make way, and where they cannot, the move is cut.

In each sweep every poor cell asks its inner nodes for the least shift that would mend it, and each node takes
the mean of what it was asked (Cimmino's method of simultaneous projections). No cell sees another's answer,
and the sums are exact, so the outcome does not depend on the order of the cells or on their ranks.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh

from egr_fem.geometry.vectors import between, distance, dot, minus, row, set_row, step
from egr_fem.meshing.volume.jacobian import WORK_ROWS, bound_with_slopes, flat_jacobian, jacobian_bound
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.compat import cell_nodes
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

QUANTUM = 2.0**-36
"""Å. Multiples of this add up without rounding, and so in any order, while the sum stays below 10⁵ Å."""

FREE_SWEEPS = 12
"""Sweeps in which only the inner nodes move."""

DAMPED_SWEEPS = 24
"""Further sweeps, in which the led nodes of an invalid cell give up a share of their move. After these, all
nodes of an invalid cell go back to where they were."""

KEPT_MOVE = 0.85
"""The share of its move that such a node keeps in a sweep."""

MARGIN = 0.05
"""A poor cell asks for this much more than the share that it needs, since it gets only part of that."""

PROJECTIONS = 3
"""Of a cell's coefficients, it mends at most this many for one request."""

LONGEST_SHIFT = 0.1
"""Share of a cell's edge for one projection. A cell that inner nodes can hardly mend would ask for any."""

_ASKED, _BLAMED = 3, 4
"""A node's requests are a row: the sum of the shifts, their number, and the invalid cells that blame it."""


class Move(NamedTuple):
    """Where the n nodes that a rank holds are to go; ghosts are included, and agree with their owners.

    Attributes:
        goal: (n, 3), Å.
        free: (n,), the inner nodes, which may leave their goal to make way. The others are led.
        least: No Jacobian may fall below this share of what the flat cell had before the move.
        wanted: Inner nodes make way already where one falls below this share.
    """

    goal: Floats
    free: Mask
    least: float
    wanted: float


def move_nodes(mesh: Mesh, move: Move) -> None:
    """Move the nodes of a mesh with straight edges and no ghost cells, in place. Collective.

    In a mesh of quadratic cells, only the middles of the edges may move.
    """
    nodes = mesh.geometry.x
    cells = cell_nodes(mesh.geometry)
    start = nodes.copy()
    nodes[:] = move.goal
    moved = (nodes != start).any(axis=1)
    bounds = np.ones(len(cells))
    sums = la.vector(mesh.geometry.index_map(), _BLAMED + 1)
    requests = sums.array.reshape(-1, _BLAMED + 1)
    for sweep in itertools.count():
        needed = move.wanted if sweep < FREE_SWEEPS else move.least
        giving_up = sweep >= FREE_SWEEPS + DAMPED_SWEEPS
        poor = _ask(nodes, start, cells, move.free, moved, bounds, needed, giving_up, requests)
        if not mesh.comm.allreduce(poor):
            return
        sums.scatter_reverse(la.InsertMode.add)
        sums.scatter_forward()
        kept = 1.0 if sweep < FREE_SWEEPS else 0.0 if giving_up else KEPT_MOVE
        _answer(nodes, start, requests, kept, moved)


@kernel
def _ask(
    nodes: Floats,
    start: Floats,
    cells: Indices,
    free: Mask,
    moved: Mask,
    bounds: Floats,
    needed: float,
    giving_up: bool,
    requests: Floats,
) -> int:
    """Renew the `bounds` of cells whose nodes have `moved`, add the poor ones' requests, and count those."""
    width = cells.shape[1]
    work = np.empty((WORK_ROWS, 3))
    slopes = np.empty((width, 3))
    trial = np.empty((width, 3))
    own = np.arange(width).astype(np.int32)
    poor = 0
    for c in range(len(cells)):
        stale = False
        for k in range(width):
            stale |= moved[cells[c, k]]
        if not stale and not bounds[c] < needed:
            continue
        cell = cells[c]
        unit = flat_jacobian(start, cell)
        if stale:
            bounds[c], _ = jacobian_bound(nodes, cell, unit, work)
        if not bounds[c] < needed:
            continue
        if giving_up:
            poor += _blame_all(nodes, start, cell, requests)
            continue
        poor += 1
        bound_with_slopes(nodes, cell, unit, work, slopes)
        for k in range(width):
            set_row(trial, k, row(nodes, cell[k]))
            if not free[cell[k]] and dot(row(slopes, k), minus(row(start, cell[k]), row(trial, k))) > 0:
                requests[cell[k], _BLAMED] += 1
        _mend(trial, own, cell, free, unit, needed, work, slopes)
        _request(nodes, trial, cell, requests)
    return poor


@inner_kernel
def _blame_all(nodes: Floats, start: Floats, cell: Indices, requests: Floats) -> int:
    """Blame each of a cell's nodes that is not at its start, and return their number."""
    count = 0
    for node in cell:
        if row(nodes, node) != row(start, node):
            requests[node, _BLAMED] += 1
            count += 1
    return count


@inner_kernel
def _mend(
    trial: Floats,
    own: Indices,
    cell: Indices,
    free: Mask,
    unit: float,
    needed: float,
    work: Floats,
    slopes: Floats,
) -> None:
    """Shift the free ones among a cell's `trial` nodes up the slope of its worst coefficients in turn."""
    edge = (distance(row(trial, 0), row(trial, 1)) + distance(row(trial, 2), row(trial, 3))) / 2
    for _ in range(PROJECTIONS):
        bound = bound_with_slopes(trial, own, unit, work, slopes)
        square = 0.0
        for k in range(len(cell)):
            if free[cell[k]]:
                square += dot(row(slopes, k), row(slopes, k))
        if bound >= needed or not square > 0:
            return
        stride = min((needed + MARGIN - bound) / square, LONGEST_SHIFT * edge / math.sqrt(square))
        for k in range(len(cell)):
            if free[cell[k]]:
                set_row(trial, k, step(row(trial, k), stride, row(slopes, k)))


@inner_kernel
def _request(nodes: Floats, trial: Floats, cell: Indices, requests: Floats) -> None:
    for k in range(len(cell)):
        if row(trial, k) != row(nodes, cell[k]):
            for axis in range(3):
                shift = trial[k, axis] - nodes[cell[k], axis]
                requests[cell[k], axis] += np.rint(shift / QUANTUM) * QUANTUM
            requests[cell[k], _ASKED] += 1


@kernel
def _answer(nodes: Floats, start: Floats, requests: Floats, kept: float, moved: Mask) -> None:
    """Move the nodes as requested, note which have `moved`, and clear the requests."""
    for n in range(len(nodes)):
        asked = requests[n, _ASKED]
        blamed = requests[n, _BLAMED] > 0 and kept < 1
        moved[n] = asked > 0 or blamed
        if asked > 0:
            set_row(nodes, n, step(row(nodes, n), 1 / asked, row(requests, n)))
        elif blamed:
            set_row(nodes, n, between(row(start, n), row(nodes, n), kept))
        for column in range(_BLAMED + 1):
            requests[n, column] = 0.0
