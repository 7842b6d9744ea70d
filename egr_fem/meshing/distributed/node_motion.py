"""Moving the nodes of a distributed mesh toward given positions, without letting any cell become invalid.

Surface nodes have prescribed positions, and the free interior nodes make way for them. Where that is not
enough, the surface nodes give up part of their move.

The method is iterative. In each sweep, every cell with too small a Jacobian computes the least shift of its
free nodes that would repair it, and requests that shift. Each node then moves by the mean of its requests.
This is Cimmino's method of simultaneous projections. The cells' requests are independent and are summed
exactly, so the result depends neither on the order of the cells nor on the number of ranks.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh

from egr_fem.geometry.bins import group
from egr_fem.geometry.vectors import between, distance, dot, minus, row, set_row, step
from egr_fem.meshing.volume.jacobian import WORK_ROWS, bound_with_slopes, flat_jacobian, jacobian_bound, shape
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.compat import cell_nodes
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

QUANTUM = 2.0**-36
"""Requested shifts are rounded to multiples of this length, in Å.

Their sums are then exact, and so independent of the order, as long as they stay below 10⁵ Å.
"""

FREE_SWEEPS = 12
"""The number of initial sweeps, in which only the free nodes move."""

DAMPED_SWEEPS = 24
"""The number of further sweeps, in which the prescribed nodes that harm an invalid cell also retreat.

After these, all nodes of any cell that is still invalid go back to their starting positions.
"""

KEPT_MOVE = 0.85
"""A node that retreats keeps this fraction of its displacement in each sweep."""

MARGIN = 0.05
"""A cell aims this far above the Jacobian ratio that it needs, since averaging weakens its request."""

PROJECTIONS = 3
"""A cell repairs at most this many of its Bernstein coefficients in one request."""

LONGEST_SHIFT = 0.1
"""One projection shifts the nodes by at most this fraction of the cell's edge length.

Without a limit, a cell on which its free nodes have little effect would request an enormous shift.
"""

MOST_KEPT = 0.6
"""However poor a cell is, it need not keep a higher Jacobian ratio than this."""

_REQUEST_COUNT, _RETREAT_COUNT = 3, 4
"""The last two columns of a node's row of requests.

Columns 0 to 2 hold the sum of the requested shifts, column 3 their number, and column 4 the number of cells
that want the node to retreat.
"""


class Move(NamedTuple):
    """The targets of the n nodes that a rank holds. Ghosts are included, and agree with their owners.

    The Jacobian ratio of a cell is its least Jacobian, divided by that of the flat cell before the move.

    Attributes:
        goal: The target positions (n, 3), in Å.
        free: Whether (n,) each node may leave its target to make way. The others are prescribed.
        least: No cell may end with a smaller Jacobian ratio than this.
        wanted: The free nodes already make way where the ratio is below this.
        flattest: A cell with the `shape` s must also keep a ratio of flattest / s, up to `MOST_KEPT`. A
            poor cell that loses most of its Jacobian costs the linear solver several iterations.
    """

    goal: Floats
    free: Mask
    least: float
    wanted: float
    flattest: float = 0.0


def move_nodes(mesh: Mesh, move: Move) -> None:
    """Move the nodes of `mesh` in place, as far toward their targets as its cells allow. Collective.

    The mesh must have straight edges and no ghost cells. If its cells are quadratic, only the nodes on the
    edges may move.
    """
    nodes = mesh.geometry.x
    cells = cell_nodes(mesh.geometry)
    start = nodes.copy()
    nodes[:] = move.goal
    first, places = group(cells.ravel(), len(nodes))
    stale = np.ones(len(cells), bool)
    bounds = np.ones(len(cells))
    sums = la.vector(mesh.geometry.index_map(), _RETREAT_COUNT + 1)
    requests = sums.array.reshape(-1, _RETREAT_COUNT + 1)
    for sweep in itertools.count():
        needed = move.wanted if sweep < FREE_SWEEPS else move.least
        giving_up = sweep >= FREE_SWEEPS + DAMPED_SWEEPS
        poor = _collect_requests(
            nodes, start, cells, move.free, stale, bounds, needed, move.flattest, giving_up, requests
        )
        if not mesh.comm.allreduce(poor):
            return
        sums.scatter_reverse(la.InsertMode.add)
        sums.scatter_forward()
        kept = 1.0 if sweep < FREE_SWEEPS else 0.0 if giving_up else KEPT_MOVE
        _apply_requests(nodes, start, requests, kept, (first, places), stale)


@kernel
def _collect_requests(
    nodes: Floats,
    start: Floats,
    cells: Indices,
    free: Mask,
    stale: Mask,
    bounds: Floats,
    least: float,
    flattest: float,
    giving_up: bool,
    requests: Floats,
) -> int:
    """Add the requests of the cells whose Jacobian ratio is too low; return zero if there are none.

    `bounds` caches each cell's ratio, and is updated where it is `stale`. `least` and `flattest` are as
    in `Move`. With `giving_up`, such a cell asks all its displaced nodes to retreat, and requests no shifts.
    """
    width = cells.shape[1]
    work = np.empty((WORK_ROWS, 3))
    slopes = np.empty((width, 3))
    trial = np.empty((width, 3))
    own = np.arange(width).astype(np.int32)
    return _visit_cells(
        nodes,
        start,
        cells,
        free,
        stale,
        bounds,
        least,
        flattest,
        giving_up,
        requests,
        (work, slopes, trial),
        own,
    )


@inner_kernel
def _visit_cells(
    nodes: Floats,
    start: Floats,
    cells: Indices,
    free: Mask,
    stale: Mask,
    bounds: Floats,
    least: float,
    flattest: float,
    giving_up: bool,
    requests: Floats,
    scratch: tuple[Floats, Floats, Floats],
    own: Indices,
) -> int:
    """Do the work of `_collect_requests`. `own` numbers the nodes of one cell from 0."""
    work, slopes, trial = scratch
    width = len(own)
    poor = 0
    for c in range(len(cells)):
        if not stale[c] and bounds[c] == np.inf:
            continue
        cell = cells[c]
        unit = flat_jacobian(start, cell)
        if stale[c]:
            stale[c] = False
            moved = False
            for node in cell:
                moved |= row(nodes, node) != row(start, node)
            bounds[c] = jacobian_bound(nodes, cell, unit, work)[0] if moved else 1.0
        needed = least
        if bounds[c] < MOST_KEPT:
            needed = max(least, min(flattest / abs(shape(start, cell)), MOST_KEPT))
        if not bounds[c] < needed:
            bounds[c] = np.inf  # The cell need not be looked at again until one of its nodes moves.
            continue
        if giving_up:
            poor += _flag_moved_nodes(nodes, start, cell, requests)
            continue
        poor += 1
        bound_with_slopes(nodes, cell, unit, work, slopes)
        for k in range(width):
            set_row(trial, k, row(nodes, cell[k]))
            if not free[cell[k]] and dot(row(slopes, k), minus(row(start, cell[k]), row(trial, k))) > 0:
                requests[cell[k], _RETREAT_COUNT] += 1
        _improve_cell(trial, own, cell, free, unit, needed, work, slopes)
        _add_request(nodes, trial, cell, requests)
    return poor


@inner_kernel
def _flag_moved_nodes(nodes: Floats, start: Floats, cell: Indices, requests: Floats) -> int:
    """Ask each of the cell's nodes that has left its start to retreat, and return their number."""
    count = 0
    for node in cell:
        if row(nodes, node) != row(start, node):
            requests[node, _RETREAT_COUNT] += 1
            count += 1
    return count


@inner_kernel
def _improve_cell(
    trial: Floats,
    own: Indices,
    cell: Indices,
    free: Mask,
    unit: float,
    needed: float,
    work: Floats,
    slopes: Floats,
) -> None:
    """Shift the cell's free nodes in `trial` along the gradient of its worst coefficient, repeatedly."""
    edge = (distance(row(trial, 0), row(trial, 1)) + distance(row(trial, 2), row(trial, 3))) / 2
    for _ in range(PROJECTIONS):
        bound = bound_with_slopes(trial, own, unit, work, slopes)
        square = 0.0
        for k in range(len(cell)):
            if free[cell[k]]:
                square += dot(row(slopes, k), row(slopes, k))
        if bound >= needed or not square > 0:
            return
        step_length = min((needed + MARGIN - bound) / square, LONGEST_SHIFT * edge / math.sqrt(square))
        for k in range(len(cell)):
            if free[cell[k]]:
                set_row(trial, k, step(row(trial, k), step_length, row(slopes, k)))


@inner_kernel
def _add_request(nodes: Floats, trial: Floats, cell: Indices, requests: Floats) -> None:
    """Add the shifts from a cell's `nodes` to their `trial` positions to the nodes' `requests`."""
    for k in range(len(cell)):
        if row(trial, k) != row(nodes, cell[k]):
            for axis in range(3):
                shift = trial[k, axis] - nodes[cell[k], axis]
                requests[cell[k], axis] += np.rint(shift / QUANTUM) * QUANTUM
            requests[cell[k], _REQUEST_COUNT] += 1


@kernel
def _apply_requests(
    nodes: Floats, start: Floats, requests: Floats, kept: float, uses: tuple[Indices, Indices], stale: Mask
) -> None:
    """Move the nodes as requested, mark their cells as `stale`, and clear the requests.

    `uses` groups the entries of the flattened cells by their nodes.
    """
    first, places = uses
    width = len(places) // max(len(stale), 1)
    for n in range(len(nodes)):
        count = requests[n, _REQUEST_COUNT]
        retreats = requests[n, _RETREAT_COUNT] > 0 and kept < 1
        if count == 0 and requests[n, _RETREAT_COUNT] == 0:
            continue
        for place in places[first[n] : first[n + 1]]:
            stale[place // width] = True
        if count > 0:
            set_row(nodes, n, step(row(nodes, n), 1 / count, row(requests, n)))
        elif retreats:
            set_row(nodes, n, between(row(start, n), row(nodes, n), kept))
        for column in range(_RETREAT_COUNT + 1):
            requests[n, column] = 0.0
