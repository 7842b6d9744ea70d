"""Quadratic cells: the middles of the surface's edges move onto it, as far as no cell inverts."""

import numpy as np

from egr_fem.geometry.bins import group
from egr_fem.geometry.surface import Surface, project
from egr_fem.geometry.vectors import between, distance, row, set_row
from egr_fem.meshing.volume.jacobian import jacobian_bound, jacobian_bounds
from egr_fem.meshing.volume.wedges import blunt_wedges, halve
from egr_fem.model.mesh import EDGES, SOLUTE, SOLVENT, STERN, Tetrahedra
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.compiled import inner_kernel, kernel

LEAST_JACOBIAN = 0.05
"""Of a curved cell, as a share of the flat cell's, anywhere in it."""

STRAIGHTENINGS = 12
"""Rounds in which an invalid cell's edges give up a share of their bulge; the last ones take it all."""

KEPT_BULGE = 0.7
"""The share of its bulge that such an edge keeps in a round."""

FARTHEST_MIDDLE = 0.35
"""Share of an edge's length. If the surface is farther from its middle, the edge stays straight."""


def curve(mesh: Tetrahedra, surfaces: list[Surface]) -> Tetrahedra:
    """Return the curved mesh.

    Args:
        mesh: Of flat cells.
        surfaces: The molecular surface, and then the Stern surface if there is one.
    """
    ends, numbers, lies_on = _edges(mesh)
    wedges = blunt_wedges(mesh, lies_on[numbers] >= 0)
    if len(wedges):
        mesh = halve(mesh, wedges)
        ends, numbers, lies_on = _edges(mesh)
    middles = (mesh.nodes[ends[:, 0]] + mesh.nodes[ends[:, 1]]) / 2
    straight = np.vstack([mesh.nodes, middles])
    nodes = straight.copy()
    cells = np.hstack([mesh.cells, numbers + len(mesh.nodes)])
    for index, surface in enumerate(surfaces):
        edges = np.flatnonzero(lies_on == index)
        nodes[edges + len(mesh.nodes)] = _middles(surface, mesh.nodes, ends[edges])
    bent = np.r_[np.zeros(len(mesh.nodes), bool), lies_on >= 0]
    _untangle(nodes, straight, cells, bent)
    return Tetrahedra(nodes, cells, mesh.regions)


def _edges(mesh: Tetrahedra) -> tuple[Indices, Indices, Indices]:
    """Return `_number_edges`, and for each edge 0 on the molecular surface, 1 on the Stern surface, or −1."""
    ends, numbers = _number_edges(mesh.cells, len(mesh.nodes))
    touches = np.zeros((STERN + 1, len(ends)), bool)
    for region, edges in enumerate(touches):
        edges[numbers[mesh.regions == region]] = True
    lies_on = np.full(len(ends), -1)
    lies_on[touches[SOLVENT] & touches[STERN]] = 1
    lies_on[touches[SOLUTE] & (touches[SOLVENT] | touches[STERN])] = 0
    return ends, numbers, lies_on


def _untangle(nodes: Floats, straight: Floats, cells: Indices, bent: Mask) -> None:
    """Bend inner edges out of the way; where that is not enough, straighten."""
    start, order = group(cells.ravel(), len(nodes))
    users = order // 10
    suspects = np.flatnonzero(bent[cells].any(axis=1))
    free = ~bent
    free[cells[:, :4]] = False
    rounds = 0
    while len(invalid := _invalid(nodes, cells, suspects)):
        moving = np.unique(cells[invalid, 4:])
        if rounds < STRAIGHTENINGS:
            _make_way(nodes, cells, moving[free[moving]], start, users)
            still_invalid = _invalid(nodes, cells, invalid)
            moving = np.unique(cells[still_invalid, 4:])
            moving = moving[bent[moving]]
        keep = KEPT_BULGE if rounds < STRAIGHTENINGS else 0.0
        nodes[moving] = straight[moving] + keep * (nodes[moving] - straight[moving])
        # Only a cell that shares an edge with an invalid one can have changed.
        touched = np.zeros(len(nodes), bool)
        touched[cells[invalid, 4:]] = True
        suspects = np.flatnonzero(touched[cells[:, 4:]].any(axis=1))
        rounds += 1


def _invalid(nodes: Floats, cells: Indices, suspects: Indices) -> Indices:
    """Return those of the suspected cells whose Jacobian may be too small."""
    return suspects[jacobian_bounds(nodes, cells[suspects]) < LEAST_JACOBIAN]


@kernel
def _number_edges(cells: Indices, count: int) -> tuple[Indices, Indices]:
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
    # In the order of the lower ends, an edge is known if it is the latest one made at its higher end.
    _, by_low_end = group(low, count)
    for n in by_low_end:
        if latest[high[n]] < 0 or ends[latest[high[n]], 0] != low[n]:
            ends[edges, 0] = low[n]
            ends[edges, 1] = high[n]
            latest[high[n]] = edges
            edges += 1
        numbers[n // 6, n % 6] = latest[high[n]]
    return ends[:edges], numbers


@kernel
def _middles(surface: Surface, vertices: Floats, ends: Indices) -> Floats:
    middles = np.empty((len(ends), 3))
    for e in range(len(ends)):
        a = row(vertices, ends[e, 0])
        b = row(vertices, ends[e, 1])
        middle = between(a, b, 0.5)
        found, onto, _ = project(surface, middle, FARTHEST_MIDDLE * distance(a, b))
        set_row(middles, e, onto if found else middle)
    return middles


@kernel
def _make_way(nodes: Floats, cells: Indices, moving: Indices, start: Indices, users: Indices) -> None:
    """Raise the least Jacobian around each of these nodes, by a compass search."""
    scratch = np.empty((4, 12))
    for node in moving:
        around = users[start[node] : start[node + 1]]
        best = _least(nodes, cells, around, -np.inf, scratch)
        stride = 0.1 * distance(row(nodes, node), row(nodes, cells[around[0], 0]))
        for _ in range(6):
            if best > 3 * LEAST_JACOBIAN:
                break
            before = best
            for trial in range(6):
                shift = stride if trial < 3 else -stride
                nodes[node, trial % 3] += shift
                value = _least(nodes, cells, around, best, scratch)
                if value > best:
                    best = value
                else:
                    nodes[node, trial % 3] -= shift
            if best == before:
                stride *= 0.5


@inner_kernel
def _least(nodes: Floats, cells: Indices, chosen: Indices, enough: float, scratch: Floats) -> float:
    """Return the least Jacobian bound of the chosen cells, or any that is not above `enough`."""
    least = np.inf
    for cell in chosen:
        least = min(least, jacobian_bound(nodes, cells[cell], scratch))
        if least <= enough:
            break
    return least
