"""Where a solvent-excluded surface has cusps, necks and thin blades, and how short its edges should be there.

The field runs around such places, and is strong or singular on them. All lie where two positions of the
probe come near each other, so the largest ball that fits under the surface finds them all.
"""

import numpy as np

from egr_fem.geometry.surface import Surface, foot, project
from egr_fem.geometry.vectors import dot, minus, row, set_row, step
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.compiled import kernel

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


def thin_places(surface: Surface, vertices: Floats, h: float) -> tuple[Floats, Floats]:
    """Return points (n, 3) of the surface near these vertices, and the edge lengths (n,) wanted there."""
    points, radii, turns = inscribed_balls(surface, vertices, THIN, h)
    # Across a blunt crease the ball is small too, but the field is less singular.
    need = (1 - radii / THIN) * np.cbrt(turns)
    thin = need > 0
    return points[thin], h * FINEST ** need[thin]


@kernel
def inscribed_balls(
    surface: Surface, vertices: Floats, largest: float, reach: float
) -> tuple[Floats, Floats, Floats]:
    """Project vertices onto the surface, and find the largest ball in the solute that touches it there.

    Returns the points (n, 3); the radii (n,), or `largest` if that fits or the place is convex; and the
    sine (n,) of half the angle between the normals at the ball's two points of contact.
    """
    points = vertices.copy()
    radii = np.full(len(vertices), largest)
    turns = np.zeros(len(vertices))
    for v in range(len(vertices)):
        if foot(surface, row(vertices, v), reach).balls[1] < 0:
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
    return points, radii, turns
