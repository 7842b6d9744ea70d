"""The solvent-accessible surface area (SASA) of each atom, its gradient, and the nonpolar energy.

Both are exact. They are line integrals along the arcs that bound the exposed part of each sphere.
"""

from dataclasses import replace

import numpy as np

from egr_fem.geometry.surface import Surface, molecular_surface
from egr_fem.model.atoms import Atoms
from egr_fem.model.result import Nonpolar
from egr_fem.model.settings import Settings
from egr_fem.runtime.arrays import Floats, Mask

POLE = np.array([1.0, np.sqrt(2), np.pi]) / np.sqrt(3 + np.pi**2)
"""The reference direction on each sphere, from which the areas under the arcs are measured.

The formula fails if an arc ends exactly opposite to it. The irrational components keep that from happening in
a symmetric molecule.
"""


def nonpolar_term(atoms: Atoms, settings: Settings, surface: Surface | None) -> Nonpolar:
    """Return the nonpolar energy γ A + b, with each atom's area and force.

    Args:
        atoms: The molecule.
        settings: They give the probe's radius, the surface tension γ and the offset b.
        surface: The molecular surface, if it has been built. An `ses` or `sas` has the inflated balls that
            are needed here, and is reused.
    """
    if surface is None or settings.mesh.surface == "vdw":
        surface = molecular_surface(atoms, replace(settings.mesh, surface="sas"))
    areas = np.zeros(len(atoms))
    areas[surface.atoms] = ball_areas(surface)
    forces = np.zeros((len(atoms), 3))
    tension = settings.output.surface_tension
    forces[surface.atoms] = -tension * area_gradient(surface)
    return Nonpolar(tension * float(areas.sum()) + settings.output.nonpolar_offset, areas, forces)


def ball_areas(surface: Surface) -> Floats:
    """Return the exposed area (balls,) of each inflated ball in Å², including that which faces cavities.

    Scale a ball to the unit sphere. The covered solid angle is then, up to a multiple of 4π, the sum of the
    signed areas of the sectors between `POLE` and each of the ball's arcs. The arcs may come in any order, so
    they need not be linked into loops.
    """
    circles, ends, balls = surface.arcs
    count = len(surface.radii)
    arc_angles = _arc_angles(surface)
    covered = np.zeros(count)
    largest_cap = np.zeros(count)
    # Seen from the second ball, the axis and the sense of each arc are reversed.
    for own, sense in ((balls[:, 0], 1.0), (balls[:, 1], -1.0)):
        axes = sense * circles[:, 3:6]
        offsets = circles[:, :3] - surface.centers[own]
        first, last = (
            (offsets + circles[:, 6:] * end) / surface.radii[own, None] for end in (ends[:, :3], ends[:, 3:6])
        )
        heights = 1 - _dot(first, axes)
        # The sector about the arc's own axis is known. Two triangles move its apex from there to the pole.
        apex_shift = _spherical_area(POLE, first, last) - _spherical_area(axes, first, last)
        sectors = arc_angles * heights + sense * apex_shift
        covered += np.bincount(own, sectors, count)
        np.maximum.at(largest_cap, own, 2 * np.pi * heights)
    # The exposed angle lies between 0 and 4π − largest_cap. The multiple of 4π is chosen so that this range
    # has a margin of half the cap on either side, and rounding cannot turn 0 into 4π.
    angles = np.maximum((largest_cap / 2 - covered) % (4 * np.pi) - largest_cap / 2, 0.0)
    # A sphere without arcs is either wholly exposed or wholly covered, so any one of its points decides.
    without_arcs = largest_cap == 0
    angles[without_arcs & ~_pole_is_covered(surface)] = 4 * np.pi
    return angles * surface.radii**2


def _pole_is_covered(surface: Surface) -> Mask:
    """Return whether the point of each sphere in the direction `POLE` lies inside another ball.

    The test has no tolerance, since the balls of coincident atoms differ only by the jitter of their radii.
    """
    count = len(surface.radii)
    own = np.repeat(np.arange(count), np.diff(surface.overlap_start))
    other = surface.overlap
    offsets = surface.centers[own] - surface.centers[other] + surface.radii[own, None] * POLE
    return np.bincount(own[_dot(offsets, offsets) < surface.radii[other] ** 2], minlength=count) > 0


def area_gradient(surface: Surface) -> Floats:
    """Return the gradient (balls, 3) of the total area with respect to each ball's centre, in Å.

    Let the spheres i and j meet along an arc, where their normals nᵢ and nⱼ enclose the angle θ. That arc
    adds ∫ (nᵢ − nⱼ)/sin θ ds to the gradient for ball j, and the opposite to that for ball i.
    """
    circles, ends, balls = surface.arcs
    first = surface.radii[balls[:, :1]]
    second = surface.radii[balls[:, 1:2]]
    apart = surface.centers[balls[:, 1]] - surface.centers[balls[:, 0]]
    distances = np.linalg.norm(apart, axis=1, keepdims=True)
    # With the circle's radius ρ and the distance d between the centres, sin θ = ρ d/(Rᵢ Rⱼ) and ds = ρ dψ.
    # The integral then needs only the `moments` ∫ (x − cᵢ) dψ.
    arc_angles = _arc_angles(surface)[:, None]
    moments = arc_angles * (circles[:, :3] - surface.centers[balls[:, 0]])
    moments += circles[:, 6:] * np.cross(ends[:, 3:6] - ends[:, :3], circles[:, 3:6])
    derivatives = (second * moments - first * (moments - arc_angles * apart)) / distances
    gradient = np.zeros((len(surface.radii), 3))
    np.add.at(gradient, balls[:, 1], derivatives)
    np.add.at(gradient, balls[:, 0], -derivatives)
    return gradient


def _arc_angles(surface: Surface) -> Floats:
    """Return the angle that each piece of an arc spans about its axis."""
    circles, ends, _ = surface.arcs
    return np.arctan2(
        _dot(np.cross(ends[:, :3], ends[:, 3:6]), circles[:, 3:6]), _dot(ends[:, :3], ends[:, 3:6])
    )


def _spherical_area(a: Floats, b: Floats, c: Floats) -> Floats:
    """Return the signed areas of triangles on the unit sphere, by Van Oosterom and Strackee's formula."""
    return 2 * np.arctan2(_dot(a, np.cross(b, c)), 1 + _dot(a, b) + _dot(b, c) + _dot(c, a))


def _dot(a: Floats, b: Floats) -> Floats:
    return np.sum(a * b, axis=-1)
