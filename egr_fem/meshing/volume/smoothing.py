"""Moving a vertex to where the cells around it have better shapes."""

import numpy as np

from egr_fem.geometry.vectors import Vector, area_normal, cross, dot, minus, row, set_row, step
from egr_fem.meshing.volume.cavity import CellMesh, shape_of, signed, star
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.jit.decorators import inner_kernel

OVERSHOOT = 1.5
"""A Newton step is lengthened by this factor, since the approximate Hessian is too stiff."""

HALVINGS = 4
"""A step that does not lower the energy is halved up to this many times."""


@inner_kernel
def smooth(mesh: CellMesh, v: int) -> None:
    """Move the vertex v by one step of `descend`, unless it is fixed or has no cells."""
    count = star(mesh, v) if mesh.holders[v] and not mesh.fixed[v] else 0
    if count:
        set_row(mesh.points, v, descend(mesh.points, mesh.facets, signed(0), count, row(mesh.points, v)))


@inner_kernel
def descend(points: Floats, facets: Indices, first: int, last: int, x: Vector) -> Vector:
    """Return x after one damped Newton step on Σ 1/shape over the cells between x and facets[first:last].

    A cell's term is f = S^(3/2) / J up to a factor, where S sums its squared edges and J is its Jacobian.
    With g = ∇J / J, the gradient is f (1.5 ∇S / S − g), and the Hessian is taken to be f (9 I / S + 2 g gᵀ).
    """
    energy = 0.0
    gradient = rows_x = rows_y = rows_z = (0.0, 0.0, 0.0)
    for n in range(first, last):
        a = minus(row(points, facets[n, 0]), x)
        b = minus(row(points, facets[n, 1]), x)
        c = minus(row(points, facets[n, 2]), x)
        normal = area_normal(a, b, c)
        squares = 3 * (dot(a, a) + dot(b, b) + dot(c, c)) - 2 * (dot(a, b) + dot(b, c) + dot(c, a))
        inverse = -1 / dot(normal, a)
        if not 0 < inverse < np.inf:
            return x
        root = np.sqrt(squares)
        term = squares * root * inverse
        energy += term
        g = step((0.0, 0.0, 0.0), inverse, normal)
        gradient = step(step(gradient, -3 * root * inverse, step(step(a, 1.0, b), 1.0, c)), -term, g)
        diagonal = 9 * root * inverse
        rows_x = step((rows_x[0] + diagonal, rows_x[1], rows_x[2]), 2 * term * g[0], g)
        rows_y = step((rows_y[0], rows_y[1] + diagonal, rows_y[2]), 2 * term * g[1], g)
        rows_z = step((rows_z[0], rows_z[1], rows_z[2] + diagonal), 2 * term * g[2], g)
    cofactors = cross(rows_y, rows_z)
    shift = (
        dot(cofactors, gradient),
        dot(cross(rows_z, rows_x), gradient),
        dot(cross(rows_x, rows_y), gradient),
    )
    length = -OVERSHOOT / dot(cofactors, rows_x)
    for _ in range(HALVINGS):
        trial = step(x, length, shift)
        total = 0.0
        for n in range(first, last):
            p, q, r = row(points, facets[n, 0]), row(points, facets[n, 1]), row(points, facets[n, 2])
            total += np.sqrt(432.0) / max(shape_of(p, q, r, trial), 0.0)
        if 0 < total < energy:
            return trial
        length /= 2
    return x
