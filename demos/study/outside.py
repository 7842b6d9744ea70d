"""Exact potentials and gradients outside a ball at the origin, in media with salt."""

import numpy as np
from numpy.polynomial import legendre
from scipy.integrate import solve_bvp
from scipy.special import spherical_kn

from study.ball import ORDERS, surface_response
from study.coulomb import COULOMB


def ball_field(points, atoms, radius, medium):
    """Return the potential (n,) and gradient (n, 3) by Kirkwood's series: linear ions, no Stern layer."""
    r = np.linalg.norm(points, axis=1)
    directions = points / r[:, None]
    orders = ORDERS[:, None]
    scale = (
        surface_response(radius, medium)[1][:, None] / radius / spherical_kn(orders, medium.kappa * radius)
    )
    radial = scale * spherical_kn(orders, medium.kappa * r)
    slopes = scale * medium.kappa * spherical_kn(orders, medium.kappa * r, derivative=True)
    potential = np.zeros(len(points))
    gradient = np.zeros_like(points)
    for position, charge in zip(atoms.positions, atoms.charges, strict=True):
        distance = np.linalg.norm(position)
        axis = position / (distance or 1)
        moments = charge * (distance / radius) ** orders
        cosine = directions @ axis
        potential += legendre.legval(cosine, moments * radial, tensor=False)
        outward = legendre.legval(cosine, moments * slopes, tensor=False)
        sideways = legendre.legval(cosine, legendre.legder(moments * radial), tensor=False) / r
        gradient += outward[:, None] * directions + sideways[:, None] * (axis - cosine[:, None] * directions)
    return potential, gradient


def ion_field(points, charge, radius, medium):
    """Return the potential (n,) and gradient (n, 3) of a central charge, by solving the radial equation."""
    edge = radius + medium.stern
    bare = COULOMB * charge / medium.eps_solvent

    def slopes(t, y):
        """Return the derivatives of y = (φ, dφ/dt) with respect to t = ln r."""
        source = 4 * np.pi * COULOMB / medium.eps_solvent * medium.ion_density(y[0])
        return y[1], -y[1] - np.exp(2 * t) * source

    def ends(inner, outer):
        return inner[1] + bare / edge, outer[0]

    r = np.linalg.norm(points, axis=1)
    t = np.linspace(np.log(edge), np.log(r.max() + 10 / medium.kappa), 2001)
    ode = solve_bvp(slopes, ends, t, np.zeros((2, len(t))), tol=1e-7, max_nodes=100_000)
    if not ode.success:
        raise RuntimeError(ode.message)
    potential, log_slope = ode.sol(np.log(np.maximum(r, edge)))
    potential += bare * np.maximum(1 / r - 1 / edge, 0)
    return potential, (np.where(r < edge, -bare / r, log_slope) / r**2)[:, None] * points
