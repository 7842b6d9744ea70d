"""Quadratic cells: the middles of the surface's edges move onto it, as far as no cell inverts."""

import numpy as np

from egr_fem.geometry.bins import group
from egr_fem.geometry.surface import Surface, project
from egr_fem.geometry.vectors import between, distance, row, set_row
from egr_fem.meshing.volume.jacobian import jacobian_bound, jacobian_bounds
from egr_fem.meshing.volume.wedges import blunt_wedges, halve
from egr_fem.model.mesh import EDGES, SOLUTE, SOLVENT, STERN, Tetrahedra
from egr_fem.runtime.arrays import Array
from egr_fem.runtime.compiled import inner_kernel, kernel

LEAST_JACOBIAN = 0.05
"""Of a curved cell, as a share of the flat cell's, anywhere in it."""

STRAIGHTENINGS = 12
"""Rounds in which an invalid cell's edges give up a share of their bulge; the last ones take it all."""


def curve(mesh: Tetrahedra, surfaces: list[Surface]) -> tuple[Tetrahedra, int]:
    """Return the curved mesh, and how many edges had to stay short of the surface."""
    ends, numbers, lies_on = _edges(mesh)
    if len(wedges := blunt_wedges(mesh, lies_on[numbers] >= 0)):
        mesh = halve(mesh, wedges)
        ends, numbers, lies_on = _edges(mesh)
    straight = np.vstack([mesh.nodes, (mesh.nodes[ends[:, 0]] + mesh.nodes[ends[:, 1]]) / 2])
    nodes = straight.copy()
    cells = np.hstack([mesh.cells, numbers + len(mesh.nodes)])
    for index, surface in enumerate(surfaces):
        edges = np.flatnonzero(lies_on == index)
        nodes[edges + len(mesh.nodes)] = _middles(surface, mesh.nodes, ends[edges])
    bent = np.r_[np.zeros(len(mesh.nodes), bool), lies_on >= 0]
    exact = nodes[bent]
    _untangle(nodes, straight, cells, bent)
    return Tetrahedra(nodes, cells, mesh.regions), int((nodes[bent] != exact).any(axis=1).sum())


def _edges(mesh: Tetrahedra) -> tuple[Array, Array, Array]:
    """Return `_number_edges`, and for each edge 0 on the molecular surface, 1 on the Stern surface, or −1."""
    ends, numbers = _number_edges(mesh.cells, len(mesh.nodes))
    touches = np.zeros((STERN + 1, len(ends)), bool)
    for region, edges in enumerate(touches):
        edges[numbers[mesh.regions == region]] = True
    return (
        ends,
        numbers,
        np.where(
            touches[SOLUTE] & (touches[SOLVENT] | touches[STERN]),
            0,
            np.where(touches[SOLVENT] & touches[STERN], 1, -1),
        ),
    )


def _untangle(nodes: Array, straight: Array, cells: Array, bent: Array) -> None:
    """Bend inner edges out of the way; where that is not enough, straighten."""
    start, order = group(cells.ravel(), len(nodes))
    around = (start, order // 10)
    suspects = np.flatnonzero(bent[cells].any(axis=1))
    free = ~bent
    free[cells[:, :4]] = False
    rounds = 0
    while len(invalid := suspects[jacobian_bounds(nodes, cells[suspects]) < LEAST_JACOBIAN]):
        moving = np.unique(cells[invalid, 4:])
        if rounds < STRAIGHTENINGS:
            _make_way(nodes, cells, moving[free[moving]], *around)
            moving = np.unique(cells[invalid[jacobian_bounds(nodes, cells[invalid]) < LEAST_JACOBIAN], 4:])
            moving = moving[bent[moving]]
        keep = 0.7 if rounds < STRAIGHTENINGS else 0.0
        nodes[moving] = straight[moving] + keep * (nodes[moving] - straight[moving])
        touched = np.zeros(len(nodes), bool)
        touched[cells[invalid, 4:]] = True
        suspects = np.flatnonzero(touched[cells[:, 4:]].any(axis=1))
        rounds = rounds + 1


@kernel
def _number_edges(cells: Array, count: int) -> tuple[Array, Array]:
    """Return the ends of each edge, and the six edges of each cell."""
    low = np.empty(6 * len(cells), np.int64)
    high = np.empty(6 * len(cells), np.int64)
    for n in range(len(low)):
        a = cells[n // 6, EDGES[n % 6, 0]]
        b = cells[n // 6, EDGES[n % 6, 1]]
        low[n] = min(a, b)
        high[n] = max(a, b)
    numbers = np.empty((len(cells), 6), np.int64)
    ends = np.empty((len(low), 2), np.int64)
    latest = np.full(count, -1)
    edges = 0
    for n in group(low, count)[1]:
        if latest[high[n]] < 0 or ends[latest[high[n]], 0] != low[n]:
            ends[edges, 0] = low[n]
            ends[edges, 1] = high[n]
            latest[high[n]] = edges
            edges += 1
        numbers[n // 6, n % 6] = latest[high[n]]
    return ends[:edges], numbers


@kernel
def _middles(surface: Surface, vertices: Array, ends: Array) -> Array:
    middles = np.empty((len(ends), 3))
    for e in range(len(ends)):
        a = row(vertices, ends[e, 0])
        b = row(vertices, ends[e, 1])
        found, onto, _ = project(surface, between(a, b, 0.5), 0.35 * distance(a, b))
        set_row(middles, e, onto if found else between(a, b, 0.5))
    return middles


@kernel
def _make_way(nodes: Array, cells: Array, moving: Array, start: Array, users: Array) -> None:
    """Raise the least Jacobian around each of these nodes, by a compass search."""
    scratch = np.empty((4, 12))
    for node in moving:
        mine = users[start[node] : start[node + 1]]
        best = _least(nodes, cells, mine, -np.inf, scratch)
        stride = 0.1 * distance(row(nodes, node), row(nodes, cells[mine[0], 0]))
        for _ in range(6):
            if best > 3 * LEAST_JACOBIAN:
                break
            before = best
            for trial in range(6):
                shift = stride if trial < 3 else -stride
                nodes[node, trial % 3] += shift
                value = _least(nodes, cells, mine, best, scratch)
                if value > best:
                    best = value
                else:
                    nodes[node, trial % 3] -= shift
            stride *= 0.5 if best == before else 1.0


@inner_kernel
def _least(nodes: Array, cells: Array, chosen: Array, enough: float, scratch: Array) -> float:
    """Return the least Jacobian bound of the chosen cells, or any that is not above `enough`."""
    least = np.inf
    for cell in chosen:
        least = min(least, jacobian_bound(nodes, cells[cell], scratch))
        if least <= enough:
            break
    return least
