"""Refinement at the cusps, necks and thin blades of a solvent-excluded surface.

The field bends around such features, and is strong or singular on them. They all lie where two positions of
the probe come close to each other. So they are found by one measure, the local thickness: the radius of the
largest ball in the solute that touches the surface at a given point.

Where that radius r is below `THIN`, the edge length is h FINEST^s, with s = (1 − r/THIN) ∛(sin α). Here 2α is
the angle between the normals at the ball's two points of contact.
"""

from typing import NamedTuple

import numpy as np

from egr_fem.geometry.surface import Surface, foot, project
from egr_fem.geometry.vectors import dot, minus, row, set_row, step
from egr_fem.meshing.surface.sizing import lowest_cones
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

THIN = 1.0
"""The edges are shortened where the inscribed ball's radius is less than this, in Å."""

FINEST = 0.3
"""The edge length at an infinitely sharp blade, as a fraction of h."""

SLOPE = 0.4
"""The edge length grows by this much per Å of distance from a thin place."""

SHRINKING_STEPS = 4
"""The number of iterations that shrink a ball until it fits. Each gains about one digit."""

TOUCHING = 1e-6
"""A ball that protrudes from the surface by less than this, in Å, counts as fitting."""


class InscribedBalls(NamedTuple):
    """For each of n vertices, the largest ball in the solute that touches the surface next to the vertex.

    Attributes:
        normals: The normal (n, 3) of the exact surface at the vertex's foot point.
        points: The point (n, 3) where the ball touches the surface, in Å. Where the ball did not have to
            shrink, this is the vertex itself.
        radii: The ball's radius (n,), in Å. It is the largest radius tried if that fits, and on the convex
            parts of the surface.
        sines: The sine (n,) of half the angle between the normals at the ball's two points of contact. It is
            zero where the ball did not have to shrink.
    """

    normals: Floats
    points: Floats
    radii: Floats
    sines: Floats


def thin_places(balls: InscribedBalls, h: float) -> tuple[Floats, Floats]:
    """Return the apexes (c, 3) of the cones that refine thin places, and the edge lengths (c,) there."""
    thin = balls.radii < THIN
    # The ball is small at a blunt crease too, but the field is less singular there, so the angle counts.
    severity = (1 - balls.radii[thin] / THIN) * np.cbrt(balls.sines[thin])
    return lowest_cones(balls.points[thin], h * FINEST**severity, SLOPE, h)


@kernel
def inscribed_balls(surface: Surface, vertices: Floats, largest: float, reach: float) -> InscribedBalls:
    """Find the inscribed ball at each vertex, by the shrinking-ball method.

    Args:
        surface: The exact surface.
        vertices: Points (n, 3) near the surface, in Å.
        largest: The radius to start from, in Å. If it is zero, only the normals are computed.
        reach: The farthest that a vertex may lie from the surface, in Å.
    """
    count = len(vertices)
    balls = InscribedBalls(np.empty((count, 3)), vertices.copy(), np.full(count, largest), np.zeros(count))
    _shrink(surface, vertices, largest, reach, balls)
    return balls


@inner_kernel
def _shrink(surface: Surface, vertices: Floats, largest: float, reach: float, balls: InscribedBalls) -> None:
    """Do the work of `inscribed_balls`, on `balls` that all have the `largest` radius so far."""
    normals, points, radii, sines = balls
    for v in range(len(vertices)):
        near = foot(surface, row(vertices, v), reach)
        set_row(normals, v, near.normal)
        if near.balls[1] < 0 or largest == 0:
            continue
        center = step(near.probe_center, -surface.probe - largest, near.normal)
        if foot(surface, center, largest + TOUCHING).depth > largest - TOUCHING:
            continue
        found, x, normal = project(surface, row(vertices, v), reach)
        if not found:
            continue
        set_row(points, v, x)
        probe = step(x, surface.probe, normal)
        for _ in range(SHRINKING_STEPS):
            other = foot(surface, step(x, -radii[v], normal), radii[v] + TOUCHING)
            if other.depth > radii[v] - TOUCHING or other.balls[0] < 0:
                break
            # Shrink the ball until it touches both probes, so that its centre is equally far from theirs.
            apart = minus(probe, other.probe_center)
            square = dot(apart, apart)
            along = dot(apart, normal)
            if along <= 0:
                break
            radii[v] = min(max(square / (2 * along) - surface.probe, 0.0), radii[v])
            sines[v] = along / np.sqrt(square)
