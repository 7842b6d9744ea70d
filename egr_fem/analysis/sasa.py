"""The exact solvent-accessible area of each atom, and the slope of their sum, from the bounding arcs."""

from dataclasses import replace

import numpy as np

from egr_fem.geometry.surface import Surface, depths, molecular_surface
from egr_fem.model.atoms import Atoms
from egr_fem.model.result import Nonpolar
from egr_fem.model.settings import Settings
from egr_fem.runtime.arrays import Floats

POLE = np.array([1.0, np.sqrt(2), np.pi]) / np.sqrt(3 + np.pi**2)
"""Any direction will do that no symmetric molecule has a corner opposite to."""

EXPOSED = 1e-6
"""Å. A point of a ball's sphere that lies no deeper in the union is on its surface."""


def nonpolar_term(atoms: Atoms, settings: Settings, surface: Surface | None) -> Nonpolar:
    """Return γ A + b with its forces; the molecular `surface`, if there is one, may spare making another."""
    if surface is None or settings.mesh.surface == "vdw":
        surface = molecular_surface(atoms, replace(settings.mesh, surface="sas"))
    areas = np.zeros(len(atoms))
    areas[surface.atoms] = ball_areas(surface)
    forces = np.zeros((len(atoms), 3))
    tension = settings.output.surface_tension
    forces[surface.atoms] = -tension * area_gradient(surface)
    return Nonpolar(tension * float(areas.sum()) + settings.output.nonpolar_offset, areas, forces)


def ball_areas(surface: Surface) -> Floats:
    """Return the area (balls,), Å², that each inflated ball adds to their union's, cavities included.

    On the unit sphere, the covered part is the sum over its arcs of the signed area between each and a pole,
    up to a multiple of 4π. That needs no sorting of the arcs into loops.
    """
    circles, ends, balls = surface.arcs
    count = len(surface.radii)
    turns = _turns(surface)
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
        lenses = turns * heights + sense * (_triangle(POLE, first, last) - _triangle(axes, first, last))
        covered += np.bincount(own, lenses, count)
        np.maximum.at(largest_cap, own, 2 * np.pi * heights)
    # The true angle lies between 0 and 4π less the largest cap, so rounding cannot wrap it around.
    angles = np.maximum((largest_cap / 2 - covered) % (4 * np.pi) - largest_cap / 2, 0.0)
    whole = np.flatnonzero(largest_cap == 0)
    poles = surface.centers[whole] + surface.radii[whole, None] * POLE
    angles[whole] = 4 * np.pi * (depths(surface._replace(probe=0.0), poles, 2 * EXPOSED) < EXPOSED)
    return angles * surface.radii**2


def area_gradient(surface: Surface) -> Floats:
    """Return the slope (balls, 3) of the union's area, Å.

    Where balls i and j meet with normals nᵢ and nⱼ at an angle θ, moving j gives ∮ (nᵢ − nⱼ)/sin θ ds.
    """
    circles, ends, balls = surface.arcs
    first = surface.radii[balls[:, :1]]
    second = surface.radii[balls[:, 1:2]]
    apart = surface.centers[balls[:, 1]] - surface.centers[balls[:, 0]]
    distances = np.linalg.norm(apart, axis=1, keepdims=True)
    # With ρ the circle's radius, sin θ = ρ d/(Rᵢ Rⱼ) and ds = ρ dψ; this is ∮ (x − cᵢ) dψ.
    turns = _turns(surface)[:, None]
    moments = turns * (circles[:, :3] - surface.centers[balls[:, 0]])
    moments += circles[:, 6:] * np.cross(ends[:, 3:6] - ends[:, :3], circles[:, 3:6])
    pulls = (second * moments - first * (moments - turns * apart)) / distances
    gradient = np.zeros((len(surface.radii), 3))
    np.add.at(gradient, balls[:, 1], pulls)
    np.add.at(gradient, balls[:, 0], -pulls)
    return gradient


def _turns(surface: Surface) -> Floats:
    """Return the angle of each arc about its axis."""
    circles, ends, _ = surface.arcs
    return np.arctan2(
        _dot(np.cross(ends[:, :3], ends[:, 3:6]), circles[:, 3:6]), _dot(ends[:, :3], ends[:, 3:6])
    )


def _triangle(a: Floats, b: Floats, c: Floats) -> Floats:
    """Return the signed areas of triangles on the unit sphere, after Van Oosterom and Strackee."""
    return 2 * np.arctan2(_dot(a, np.cross(b, c)), 1 + _dot(a, b) + _dot(b, c) + _dot(c, a))


def _dot(a: Floats, b: Floats) -> Floats:
    return np.sum(a * b, axis=-1)
