"""The dielectric pressure that facets miss in the creases of a union of balls.

In a wedge of solvent the field grows as r^(λ−1) toward the edge, with ½ < λ < 1, and the pressure grows as
its square. On a mesh the pressure levels off at a value f within a distance ρ of the crease, so the facets
miss a line force of f ρ (2 − 2λ)/(2λ − 1). Without this correction, the error of the forces would fall only
as h^(2λ−1).

The exponent λ is the same if the two permittivities are exchanged. The singular potential is even about the
middle plane of the wedge if the solvent has the higher permittivity, and odd if the solute has.
"""

import numpy as np

from egr_fem.geometry.facets import typical_edges
from egr_fem.geometry.surface import Surface, nearest_arc
from egr_fem.geometry.vectors import dot, minus, row, unit
from egr_fem.model.medium import Medium
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.jit.decorators import kernel

LEVELLED = 0.17
"""The distance ρ in edge lengths. It is fitted so that forces on pairs of balls match the energy's slope."""

LEVELLED_INVERTED = 0.3
"""The distance ρ for a solute whose permittivity is the higher. It is fitted as `LEVELLED` is."""

NARROWEST = 0.5
"""The smallest opening angle in radians. No mesh resolves a narrower wedge, so it is given this angle."""

ITERATIONS = 20
"""The number of steps of the fixed-point iteration for λ."""


def crease_factors(surface: Surface, points: Floats, areas: Floats, medium: Medium) -> Floats:
    """Return the factors (n,) on the dielectric pressure that add the line force.

    Args:
        surface: The exact molecular surface. Only one without a probe has creases.
        points: The points at which the pressure is known, (n, 3) in Å.
        areas: The area of the facet that each point lies on, (n,) in Å².
        medium: The medium that gives the two permittivities.
    """
    low, high = sorted((medium.eps_solute, medium.eps_solvent))
    if surface.probe > 0 or low == high:
        return np.ones(len(areas))
    edges = typical_edges(areas)
    gaps, openings = _nearest_creases(surface, np.ascontiguousarray(points), edges)
    levelled = LEVELLED if medium.eps_solute == low else LEVELLED_INVERTED
    return line_force_factors(gaps / edges, openings, low / high, levelled)


def line_force_factors(gaps: Floats, openings: Floats, contrast: float, levelled: float) -> Floats:
    """Return the factors (n,) that spread a wedge's line force over the points within an edge length of it.

    Args:
        gaps: The distance of each point from the wedge's edge, in edge lengths and at most 1.
        openings: The wedge's angle there, in radians.
        contrast: The ratio of the lower permittivity to the higher.
        levelled: The distance ρ in edge lengths.
    """
    power = wedge_exponent(np.maximum(openings, NARROWEST), contrast)
    share = 2 * (1 - gaps)  # Its mean over the first edge length is 1.
    factors: Floats = 1 + levelled * share * (2 - 2 * power) / (2 * power - 1)
    return factors


def wedge_exponent(opening: Floats, contrast: float) -> Floats:
    """Return the exponents λ that solve tan(λθ/2) = −c tan(λ(π − θ/2)).

    Args:
        opening: The angles θ (n,) of the wedges of solvent, in radians.
        contrast: The ratio c of the lower permittivity to the higher.
    """
    power = np.ones_like(opening)
    for _ in range(ITERATIONS):
        power = (np.pi - np.arctan2(np.tan(power * opening / 2), contrast)) / (np.pi - opening / 2)
        power = np.minimum(power, 1.0)
    return power


@kernel
def _nearest_creases(surface: Surface, points: Floats, reaches: Floats) -> tuple[Floats, Floats]:
    """Return each point's distance to the nearest crease, capped at its reach, and that crease's angle."""
    gaps = reaches.copy()
    openings = np.full(len(points), np.pi)
    for p in range(len(points)):
        gaps[p], x, balls = nearest_arc(surface, row(points, p), reaches[p])
        if balls[0] >= 0:
            first = minus(x, row(surface.centers, balls[0]))
            second = minus(x, row(surface.centers, balls[1]))
            openings[p] = np.arccos(max(-1.0, min(1.0, -dot(unit(first), unit(second)))))
    return gaps, openings
