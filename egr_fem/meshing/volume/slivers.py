"""Mending the worst cells by moving their vertices.

gmsh's optimizer leaves a few, where the surface has a feature smaller than its triangles, and halving wedges
makes more. A single one can slow the linear solver, and the larger the molecule, the worse the worst is.
"""

import math
from itertools import product

import numpy as np

from egr_fem.geometry.bins import group
from egr_fem.geometry.vectors import Vector, cross, distance, dot, minus, row, set_row, step, unit
from egr_fem.model.mesh import STERN, MeshPlan, Tetrahedra
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

POOR = 0.1
"""A cell with a lower radius ratio has its inner vertices moved."""

SLIVER = 0.05
"""If that leaves it below this, vertices may leave the surface too, until it is no longer below."""

LEASH = 0.1
"""Share of its longest edge by which a vertex may leave the surface."""

SWEEPS = 6
"""Over the poor cells. The first moves inner vertices alone, and the others see to the slivers."""

HALVINGS = 6
"""Of the step, in the search for a vertex's best place."""

ON_BOUNDARY = 1 - 1e-9
"""Share of its radius from which a vertex is on the outer boundary, where it stays."""

_STEPS = np.array([way for way in product((-1.0, 0.0, 1.0), repeat=3) if any(way)])
_DIRECTIONS = _STEPS / np.linalg.norm(_STEPS, axis=1, keepdims=True)


def without_slivers(mesh: Tetrahedra, plan: MeshPlan) -> Tetrahedra:
    """Return a whole mesh of flat, positively oriented cells, with some vertices moved. No cell overturns."""
    nodes = mesh.nodes.copy()
    center = tuple(plan.center.tolist())
    _mend(nodes, mesh.cells, mesh.regions, center, ON_BOUNDARY * plan.far_radius, _DIRECTIONS)
    return Tetrahedra(nodes, mesh.cells, mesh.regions)


@kernel
def _mend(
    nodes: Floats, cells: Indices, regions: Indices, center: Vector, radius: float, directions: Floats
) -> None:
    start, users = group(cells.ravel(), len(nodes))
    for n in range(len(users)):
        users[n] //= 4
    homes = nodes.copy()
    poor = np.empty(len(cells), np.int64)
    count = 0
    for c in range(len(cells)):
        poor[count] = c
        count += radius_ratio(nodes, cells[c]) < POOR
    for sweep in range(SWEEPS):
        wanted = SLIVER if sweep else POOR
        for c in poor[:count]:
            for v in cells[c]:
                star = users[start[v] : start[v + 1]]
                if radius_ratio(nodes, cells[c]) >= wanted or distance(row(nodes, v), center) > radius:
                    continue
                on_surface = False
                longest = 0.0
                for other in star:
                    on_surface |= regions[other] != regions[c]
                    for w in cells[other]:
                        longest = max(longest, distance(row(homes, v), row(homes, w)))
                if not on_surface:
                    _search(nodes, cells, star, v, row(homes, v), longest, POOR, directions)
                # The cells of a thin Stern layer are flat because the layer is.
                elif sweep and regions[c] != STERN:
                    _search(nodes, cells, star, v, row(homes, v), LEASH * longest, SLIVER, directions)


@inner_kernel
def _search(
    nodes: Floats,
    cells: Indices,
    star: Indices,
    v: int,
    home: Vector,
    reach: float,
    enough: float,
    directions: Floats,
) -> None:
    """Move a vertex, within `reach` of `home`, until the cells of its `star` are good `enough`."""
    best = row(nodes, v)
    highest = _merit(nodes, cells, star, enough, 0.0)
    # Where several cells are flat, few directions serve them all; that to the star's middle mostly does.
    inward = (0.0, 0.0, 0.0)
    for c in star:
        for w in cells[c]:
            inward = step(inward, 1.0, minus(row(nodes, w), best))
    length = reach / 4
    for _ in range(HALVINGS):
        for n in range(-1, len(directions)):
            trial = step(best, length, unit(inward) if n < 0 else row(directions, n))
            if highest == 1 or distance(trial, home) > reach:
                continue
            set_row(nodes, v, trial)
            merit = _merit(nodes, cells, star, enough, highest)
            if merit > highest:
                best = trial
                highest = merit
        length /= 2
    set_row(nodes, v, best)


@inner_kernel
def _merit(nodes: Floats, cells: Indices, star: Indices, enough: float, floor: float) -> float:
    """Return the product of the cells' shares of a radius ratio that is `enough`, or 0 if not above `floor`.

    Raising the worst cell alone would let all the others sink to it, for any gain however small.
    """
    merit = 1.0
    for c in star:
        merit *= min(radius_ratio(nodes, cells[c]) / enough, 1.0)
        if not merit > floor:
            return 0.0
    return merit


@inner_kernel
def radius_ratio(nodes: Floats, cell: Indices) -> float:
    """Return three times a flat cell's inradius over its circumradius, with the sign of its volume."""
    origin = row(nodes, cell[0])
    a = minus(row(nodes, cell[1]), origin)
    b = minus(row(nodes, cell[2]), origin)
    c = minus(row(nodes, cell[3]), origin)
    ab = cross(a, b)
    bc = cross(b, c)
    ca = cross(c, a)
    fourth = step(step(ab, 1.0, bc), 1.0, ca)
    # With J six times the volume, the inradius is J/areas and the circumradius |offset|/2J.
    areas = _length(ab) + _length(bc) + _length(ca) + _length(fourth)
    offset = step(step(step((0.0, 0.0, 0.0), dot(a, a), bc), dot(b, b), ca), dot(c, c), ab)
    jacobian = dot(a, bc)
    scale = areas * _length(offset)
    return 6 * jacobian * abs(jacobian) / scale if scale > 0 else 0.0


@inner_kernel
def _length(a: Vector) -> float:
    return math.sqrt(dot(a, a))
