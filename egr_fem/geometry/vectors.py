"""Arithmetic on 3-vectors for kernels. A vector is a tuple, which needs no allocation."""

import math

import numpy as np

from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.jit.decorators import inner_kernel

type Vector = tuple[float, float, float]


def spread_directions(count: int) -> Floats:
    """Return `count` unit vectors (count, 3), of which any consecutive run covers the sphere evenly."""
    # With the plastic number ρ, the points (n/ρ, n/ρ²) mod 1 are a low-discrepancy sequence in the unit
    # square. Taking them as the height and the azimuth maps the square onto the sphere with equal areas.
    plastic = 1.324717957244746
    n = np.arange(count) + 0.5
    z = 2 * (n / plastic % 1) - 1
    angle = 2 * np.pi * n / plastic**2
    ring = np.sqrt(1 - z * z)
    return np.column_stack([ring * np.cos(angle), ring * np.sin(angle), z])


@inner_kernel
def row(array: Floats, index: int) -> Vector:
    """Return a row of `array`, or its first three entries, as a vector."""
    return array[index, 0], array[index, 1], array[index, 2]


@inner_kernel
def set_row(array: Floats, index: int, a: Vector) -> None:
    """Write the vector `a` to the first three entries of a row of `array`."""
    array[index, 0], array[index, 1], array[index, 2] = a


@inner_kernel
def minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inner_kernel
def step(a: Vector, t: float, b: Vector) -> Vector:
    """Return a + t b."""
    return a[0] + t * b[0], a[1] + t * b[1], a[2] + t * b[2]


@inner_kernel
def between(a: Vector, b: Vector, t: float) -> Vector:
    """Return a + t (b − a)."""
    return step(a, t, minus(b, a))


@inner_kernel
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inner_kernel
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inner_kernel
def distance(a: Vector, b: Vector) -> float:
    offset = minus(a, b)
    return math.sqrt(dot(offset, offset))


@inner_kernel
def unit(a: Vector) -> Vector:
    """Return a/|a|, or an arbitrary unit vector if a is zero."""
    square = dot(a, a)
    if square == 0.0:
        return 0.6, 0.64, 0.48
    inverse = 1.0 / math.sqrt(square)
    return a[0] * inverse, a[1] * inverse, a[2] * inverse


@inner_kernel
def across(a: Vector, axis: Vector) -> Vector:
    """Return the part of a that is perpendicular to the unit vector `axis`."""
    return step(a, -dot(a, axis), axis)


@inner_kernel
def area_normal(a: Vector, b: Vector, c: Vector) -> Vector:
    """Return the normal of the triangle abc, with a length of twice the triangle's area."""
    return cross(minus(b, a), minus(c, a))
