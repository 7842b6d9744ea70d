"""Kirkwood's series for charges in a ball at the origin, in the linear model with salt."""

import numpy as np
from numpy.polynomial import legendre
from scipy.special import spherical_kn

from egr_fem.units import COULOMB

ORDERS = np.arange(60)


def exact_gradient(points, atoms, radius, medium):
    """Return the solvent's gradient (n, 3) on the sphere, in the directions of the points."""
    x, directions = medium.kappa * radius, points / np.linalg.norm(points, axis=1, keepdims=True)
    decay = x * spherical_kn(ORDERS, x, derivative=True) / spherical_kn(ORDERS, x)
    response = COULOMB * (2 * ORDERS + 1) / (medium.eps_solute * ORDERS - medium.eps_solvent * decay)
    gradient = np.zeros_like(points)
    for position, charge in zip(atoms.positions, atoms.charges, strict=True):
        distance = np.linalg.norm(position)
        axis, series = position / (distance or 1), charge * response * (distance / radius) ** ORDERS
        cosine = (directions @ axis)[:, None]
        gradient += legendre.legval(cosine, decay * series) * directions
        gradient += legendre.legval(cosine, legendre.legder(series)) * (axis - cosine * directions)
    return gradient / radius**2
