"""Kirkwood's series for charges in a ball at the origin, in the linear model with salt."""

import numpy as np
from numpy.polynomial import legendre
from scipy.special import spherical_kn

from egr_fem.model.units import COULOMB

ORDERS = np.arange(60)


def _response(radius, medium):
    """Return for each order the logarithmic slope outside, and radius × the surface's potential."""
    x = medium.kappa * radius
    decay = x * spherical_kn(ORDERS, x, derivative=True) / spherical_kn(ORDERS, x)
    return decay, COULOMB * (2 * ORDERS + 1) / (medium.eps_solute * ORDERS - medium.eps_solvent * decay)


def exact_energy(atoms, radius, medium):
    """Return the solvation energy."""
    reaction = (_response(radius, medium)[1] - COULOMB / medium.eps_solute) / radius
    distances = np.linalg.norm(atoms.positions, axis=1)
    axes = atoms.positions / np.maximum(distances, 1e-300)[:, None]
    series = reaction[:, None, None] * (np.outer(distances, distances) / radius**2) ** ORDERS[:, None, None]
    return atoms.charges @ legendre.legval(axes @ axes.T, series, tensor=False) @ atoms.charges / 2


def exact_gradient(points, atoms, radius, medium):
    """Return the solvent's gradient (n, 3) on the sphere, in the directions of the points."""
    decay, response = _response(radius, medium)
    directions = points / np.linalg.norm(points, axis=1, keepdims=True)
    gradient = np.zeros_like(points)
    for position, charge in zip(atoms.positions, atoms.charges, strict=True):
        distance = np.linalg.norm(position)
        axis, series = position / (distance or 1), charge * response * (distance / radius) ** ORDERS
        cosine = (directions @ axis)[:, None]
        gradient += legendre.legval(cosine, decay * series) * directions
        gradient += legendre.legval(cosine, legendre.legder(series)) * (axis - cosine * directions)
    return gradient / radius**2
