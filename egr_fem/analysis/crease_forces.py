"""The dielectric pressure that facets miss in the creases of a union of balls.

In a wedge of solvent the field grows as r^(λ−1) toward the edge, with ½ < λ < 1, and the pressure as its
square. A mesh levels that off within about an edge length ρ of the crease, and so misses a line force of
f ρ (2 − 2λ)/(2λ − 1), where f is the levelled pressure. Left out, it would vanish only as h^(2λ−1).
"""

import numpy as np

from egr_fem.geometry.facets import typical_edges
from egr_fem.geometry.surface import Surface, nearest_arc
from egr_fem.geometry.vectors import dot, minus, row, unit
from egr_fem.model.medium import Medium
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.jit.decorators import kernel

LEVELLED = 0.17
"""ρ in edge lengths, measured against the energy's slope on pairs of balls."""

NARROWEST = 0.5
"""Radians. No mesh reaches the bottom of a narrower wedge, so it counts as this one."""


def crease_factors(surface: Surface, points: Floats, areas: Floats, medium: Medium) -> Floats:
    """Return by how much to multiply the pressure at points on facets of these areas, for the line force."""
    if surface.probe > 0 or medium.eps_solute >= medium.eps_solvent:
        return np.ones(len(areas))
    edges = typical_edges(areas)
    gaps, openings = _nearest_creases(surface, np.ascontiguousarray(points), edges)
    power = wedge_exponent(np.maximum(openings, NARROWEST), medium.eps_solute / medium.eps_solvent)
    share = 2 * (1 - gaps / edges)  # Its mean over the first edge length is 1.
    factors: Floats = 1 + LEVELLED * share * (2 - 2 * power) / (2 * power - 1)
    return factors


def wedge_exponent(opening: Floats, contrast: float) -> Floats:
    """Solve tan(λθ/2) = −(ε_p/ε_s) tan(λ(π − θ/2)) for λ, in wedges of solvent that open by θ."""
    power = np.ones_like(opening)
    for _ in range(20):
        power = (np.pi - np.arctan2(np.tan(power * opening / 2), contrast)) / (np.pi - opening / 2)
        power = np.minimum(power, 1.0)
    return power


@kernel
def _nearest_creases(surface: Surface, points: Floats, reaches: Floats) -> tuple[Floats, Floats]:
    """Return the distance to the nearest crease, at most the reach, and the angle that it opens by."""
    gaps = reaches.copy()
    openings = np.full(len(points), np.pi)
    for p in range(len(points)):
        gaps[p], x, balls = nearest_arc(surface, row(points, p), reaches[p])
        if balls[0] >= 0:
            first = minus(x, row(surface.centers, balls[0]))
            second = minus(x, row(surface.centers, balls[1]))
            openings[p] = np.arccos(max(-1.0, min(1.0, -dot(unit(first), unit(second)))))
    return gaps, openings
