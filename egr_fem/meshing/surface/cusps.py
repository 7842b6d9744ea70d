"""Where a solvent-excluded surface has cusps, necks and thin blades, and how short its edges should be there.

The field runs around such places, and is strong or singular on them. All lie where two positions of the
probe come near each other, so the largest ball that fits under the surface finds them all.
"""

from typing import NamedTuple

import numpy as np

from egr_fem.geometry.surface import Surface, foot, project
from egr_fem.geometry.vectors import dot, minus, row, set_row, step
from egr_fem.meshing.surface.sizing import lowest_cones
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.jit.decorators import kernel

THIN = 1.0
"""Å. Where the ball under the surface is smaller than this, edges shrink."""

FINEST = 0.3
"""Share of h that they shrink to, at a knife's edge."""

SLOPE = 0.4
"""Edges grow by this much for each Å from there."""

SHRINKINGS = 4
"""Of the ball; each gains about a digit."""

TOUCHING = 1e-6
"""Å. A ball that reaches no further than this beyond the surface lies under it."""


class Contacts(NamedTuple):
    """For each of n vertices, the largest ball in the solute that touches the surface beside it.

    Attributes:
        normals: (n, 3) of the surface, as seen from the vertex.
        points: (n, 3) where the ball touches, Å; the vertex itself where the largest ball fits.
        radii: (n,), Å; the largest that was tried, if that fits or the place is convex.
        turns: (n,) the sine of half the angle between the normals at the ball's two points of contact.
    """

    normals: Floats
    points: Floats
    radii: Floats
    turns: Floats


def thin_places(contacts: Contacts, h: float) -> tuple[Floats, Floats]:
    """Return points (n, 3) of the surface, and the edge lengths (n,) from which those around them grow."""
    thin = contacts.radii < THIN
    # Across a blunt crease the ball is small too, but the field is less singular.
    need = (1 - contacts.radii[thin] / THIN) * np.cbrt(contacts.turns[thin])
    return lowest_cones(contacts.points[thin], h * FINEST**need, SLOPE, h)


@kernel
def inscribed_balls(surface: Surface, vertices: Floats, largest: float, reach: float) -> Contacts:
    """Find the balls of radius up to `largest` at `vertices` (n, 3) within `reach` of the surface."""
    normals = np.empty((len(vertices), 3))
    points = vertices.copy()
    radii = np.full(len(vertices), largest)
    turns = np.zeros(len(vertices))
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
        for _ in range(SHRINKINGS):
            other = foot(surface, step(x, -radii[v], normal), radii[v] + TOUCHING)
            if other.depth > radii[v] - TOUCHING or other.balls[0] < 0:
                break
            # The ball that touches both positions of the probe is as far from one as from the other.
            apart = minus(probe, other.probe_center)
            square = dot(apart, apart)
            along = dot(apart, normal)
            if along <= 0:
                break
            radii[v] = min(max(square / (2 * along) - surface.probe, 0.0), radii[v])
            turns[v] = along / np.sqrt(square)
    return Contacts(normals, points, radii, turns)
