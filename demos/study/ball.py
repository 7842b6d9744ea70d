"""Kirkwood's series for charges in a ball at the origin, in the linear model with salt."""

import numpy as np
from numpy.polynomial import legendre
from scipy.special import spherical_kn

import egr_fem
from study.coulomb import COULOMB

ORDERS = np.arange(60)
"""The orders at which the series are summed. For the charges of the demos, 60 are enough."""


def charged_ball(radius, count=40):
    """Return a ball with `count` random charges, which lie at least 1.2 Å deep, as in a protein."""
    rng = np.random.default_rng(0)
    positions = spread_directions(count) * (radius - 1.2) * rng.uniform(0.1, 1, (count, 1)) ** (1 / 3)
    return egr_fem.Atoms(
        np.vstack([np.zeros(3), positions.round(6)]),
        [0, *rng.uniform(-0.6, 0.6, count).round(6)],
        [radius] + [0] * count,
    )


def reaction_matrix(positions, radius, medium):
    """Return the matrix (n, n) of the reaction potential at each position from a unit charge at each."""
    _, response = surface_response(radius, medium)
    reaction = (response - COULOMB / medium.eps_solute) / radius
    distances = np.linalg.norm(positions, axis=1)
    axes = positions / np.maximum(distances, 1e-300)[:, None]
    series = reaction[:, None, None] * (np.outer(distances, distances) / radius**2) ** ORDERS[:, None, None]
    return legendre.legval(axes @ axes.T, series, tensor=False)


def exact_energy(atoms, radius, medium):
    """Return the exact solvation energy, in kcal/mol."""
    return atoms.charges @ reaction_matrix(atoms.positions, radius, medium) @ atoms.charges / 2


def exact_gradient(points, atoms, radius, medium):
    """Return the exact gradient (n, 3) on the solvent side of the sphere, in the points' directions."""
    decay, response = surface_response(radius, medium)
    directions = points / np.linalg.norm(points, axis=1, keepdims=True)
    gradient = np.zeros_like(points)
    for position, charge in zip(atoms.positions, atoms.charges, strict=True):
        distance = np.linalg.norm(position)
        axis = position / (distance or 1)
        series = charge * response * (distance / radius) ** ORDERS
        cosine = (directions @ axis)[:, None]
        gradient += legendre.legval(cosine, decay * series) * directions
        gradient += legendre.legval(cosine, legendre.legder(series)) * (axis - cosine * directions)
    return gradient / radius**2


def spread_directions(count):
    """Return (count, 3) unit vectors that cover the sphere evenly."""
    # The points (n/ρ, n/ρ²) mod 1, where ρ³ = ρ + 1, fill a square evenly. They give the height and azimuth.
    plastic = 1.324717957244746
    n = np.arange(count) + 0.5
    z = 2 * (n / plastic % 1) - 1
    angle = 2 * np.pi * n / plastic**2
    ring = np.sqrt(1 - z * z)
    return np.column_stack([ring * np.cos(angle), ring * np.sin(angle), z])


def surface_response(radius, medium):
    """Return two arrays with an entry for each order n of the series.

    The first is r ∂ᵣφ/φ just outside the sphere. With the second, R, a unit charge at the distance d from the
    centre gives the potential Σ Rₙ (d/radius)ⁿ Pₙ(cos θ) / radius on the sphere.
    """
    x = medium.kappa * radius
    decay = x * spherical_kn(ORDERS, x, derivative=True) / spherical_kn(ORDERS, x)
    return decay, COULOMB * (2 * ORDERS + 1) / (medium.eps_solute * ORDERS - medium.eps_solvent * decay)
