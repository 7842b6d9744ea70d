"""Kirkwood's series for charges in a ball at the origin, in the linear model with salt."""

import numpy as np
from numpy.polynomial import legendre
from scipy.special import spherical_kn

import egr_fem
from study.coulomb import COULOMB

ORDERS = np.arange(60)


def charged_ball(radius, count=40):
    """Return a ball with charges that lie, as in a protein, 1.2 Å deep or more."""
    rng = np.random.default_rng(0)
    positions = spread_directions(count) * (radius - 1.2) * rng.uniform(0.1, 1, (count, 1)) ** (1 / 3)
    return egr_fem.Atoms(
        np.vstack([np.zeros(3), positions.round(6)]),
        [0, *rng.uniform(-0.6, 0.6, count).round(6)],
        [radius] + [0] * count,
    )


def reaction_matrix(positions, radius, medium):
    """Return φ − φ_c at each of (n, 3) positions for a unit charge at each, (n, n)."""
    _, response = surface_response(radius, medium)
    reaction = (response - COULOMB / medium.eps_solute) / radius
    distances = np.linalg.norm(positions, axis=1)
    axes = positions / np.maximum(distances, 1e-300)[:, None]
    series = reaction[:, None, None] * (np.outer(distances, distances) / radius**2) ** ORDERS[:, None, None]
    return legendre.legval(axes @ axes.T, series, tensor=False)


def exact_energy(atoms, radius, medium):
    """Return the solvation energy."""
    return atoms.charges @ reaction_matrix(atoms.positions, radius, medium) @ atoms.charges / 2


def exact_gradient(points, atoms, radius, medium):
    """Return the solvent's gradient (n, 3) on the sphere, in the directions of the points."""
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
    # Steps of 1/ρ and 1/ρ², with ρ³ = ρ + 1, fill a square evenly; z and the angle map it by equal areas.
    plastic = 1.324717957244746
    n = np.arange(count) + 0.5
    z = 2 * (n / plastic % 1) - 1
    angle = 2 * np.pi * n / plastic**2
    ring = np.sqrt(1 - z * z)
    return np.column_stack([ring * np.cos(angle), ring * np.sin(angle), z])


def surface_response(radius, medium):
    """Return for each order the logarithmic slope outside, and radius × the surface's potential."""
    x = medium.kappa * radius
    decay = x * spherical_kn(ORDERS, x, derivative=True) / spherical_kn(ORDERS, x)
    return decay, COULOMB * (2 * ORDERS + 1) / (medium.eps_solute * ORDERS - medium.eps_solvent * decay)
