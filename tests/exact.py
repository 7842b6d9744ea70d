"""Exact solutions, which share only constants with egr_fem."""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_bvp, trapezoid
from scipy.special import legendre_p_all

from egr_fem import Atoms
from egr_fem.model.units import COULOMB, MOLAR


def relative_error(value, exact, areas=None):
    """Return the relative L2 error, weighted by area if given."""
    value, exact = (np.reshape(a, (len(exact), -1)) for a in (value, exact))
    weights = np.ones(len(exact)) if areas is None else areas
    return np.sqrt(weights @ ((value - exact) ** 2).sum(1) / (weights @ (exact**2).sum(1)))


def rate(sizes, errors):
    """Return the exponent of the power law that fits the errors best."""
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def coulomb(points, atoms, eps):
    """Return the potential and gradient of the atoms' charges in a uniform dielectric."""
    potential = np.zeros(len(points))
    gradient = np.zeros((len(points), 3))
    for position, charge in zip(atoms.positions, atoms.charges, strict=True):
        if charge:
            r = np.linalg.norm(points - position, axis=1)
            potential += COULOMB * charge / (eps * r)
            gradient += COULOMB * charge / eps * (position - points) / r[:, None] ** 3
    return potential, gradient


def born_energy(charge, radius, medium):
    """Return the solvation energy of an ion in the linear model, with or without a Stern layer."""
    screened = medium.kappa / (1 + medium.kappa * (radius + medium.stern)) / medium.eps_solvent
    return COULOMB * charge**2 / 2 * ((1 / medium.eps_solvent - 1 / medium.eps_solute) / radius - screened)


def charged_ball(radius, count, depth=1.2, seed=0):
    """Return a neutral ball at the origin, followed by random charges at least `depth` under its surface."""
    rng = np.random.default_rng(seed)
    directions = rng.normal(size=(count, 3))
    lengths = (radius - depth) * rng.uniform(0.2, 1, count) ** (1 / 3) / np.linalg.norm(directions, axis=1)
    positions = np.vstack([np.zeros(3), directions * lengths[:, None]])
    return Atoms(positions, np.r_[0, rng.uniform(-0.7, 0.7, count)], np.r_[radius, np.zeros(count)])


@dataclass(frozen=True)
class Kirkwood:
    """Charges in a ball at the origin, in the linear model (Kirkwood, J. Chem. Phys. 2, 351, 1934)."""

    atoms: Atoms
    radius: float
    medium: object
    orders: int = 90

    def solvent(self, points):
        """Return the total potential and its gradient outside the ball."""
        r = np.linalg.norm(points, axis=1)
        n = np.arange(self.orders)[:, None]
        kappa = self.medium.kappa
        here, slope = self._decaying(kappa * r)
        there, _ = self._decaying(np.array([kappa * self.radius]))
        radial = (self.radius / r) ** (n + 1) * np.exp(kappa * (self.radius - r)) * here / there
        return self._series(points, self._on_surface() * radial, slope)

    def reaction(self, points):
        """Return φ − φ_c and its gradient inside the ball."""
        points = np.where(np.any(points, axis=1)[:, None], points, 1e-9)
        n = np.arange(self.orders)[:, None]
        amplitude = self._on_surface() - COULOMB / (self.medium.eps_solute * self.radius)
        return self._series(points, amplitude * (np.linalg.norm(points, axis=1) / self.radius) ** n, n)

    def energy(self):
        return self.atoms.charges @ self.reaction(self.atoms.positions)[0] / 2

    def _decaying(self, x):
        """Return Kirkwood's polynomials Kₙ(x), and x kₙ'/kₙ of the Bessel functions kₙ ∝ e⁻ˣ Kₙ/xⁿ⁺¹."""
        table = np.ones((self.orders + 1, len(x)))
        table[1] += x
        for n in range(1, self.orders):
            table[n + 1] = table[n] + x**2 * table[n - 1] / (4 * n * n - 1)
        n = np.arange(self.orders)[:, None]
        return table[:-1], n - (2 * n + 1) * table[1:] / table[:-1]

    def _on_surface(self):
        n = np.arange(self.orders)[:, None]
        medium = self.medium
        slope = self._decaying(np.array([medium.kappa * self.radius]))[1]
        return COULOMB * (2 * n + 1) / (self.radius * (n * medium.eps_solute - slope * medium.eps_solvent))

    def _series(self, points, radial, log_slope):
        r = np.linalg.norm(points, axis=1, keepdims=True)
        potential = np.zeros(len(points))
        gradient = np.zeros((len(points), 3))
        for position, charge in zip(self.atoms.positions, self.atoms.charges, strict=True):
            distance = np.linalg.norm(position)
            axis = position / (distance or 1)
            cosine = np.clip(points @ axis / r[:, 0], -1, 1)
            legendre, derivative = legendre_p_all(self.orders - 1, cosine, diff_n=1)
            terms = charge * radial * (distance / self.radius) ** np.arange(self.orders)[:, None]
            potential += (terms * legendre).sum(0)
            gradient += (terms * log_slope * legendre).sum(0)[:, None] * points / r**2
            gradient += (terms * derivative).sum(0)[:, None] * (axis - cosine[:, None] * points / r) / r
        return potential, gradient


def nonlinear_ion(charge, radius, medium):
    """Return an ion's solvation energy and surface potential, from the radial equation in ln r."""
    valences, concentrations = np.array(medium.ions).T
    edge = radius + medium.stern
    kt = medium.kt
    bare = COULOMB * charge / medium.eps_solvent

    def factors(potential):
        return MOLAR * concentrations[:, None] * np.exp(-np.outer(valences, potential) / kt)

    def slopes(t, y):
        source = 4 * np.pi * COULOMB / medium.eps_solvent * valences @ factors(y[0])
        return y[1], -y[1] - np.exp(2 * t) * source

    t = np.linspace(np.log(edge), np.log(edge + 20 / medium.kappa), 2001)
    ode = solve_bvp(
        slopes, lambda a, b: (a[1] + bare / edge, b[0]), t, np.zeros((2, len(t))), tol=1e-6, max_nodes=50_000
    )
    assert ode.success
    potential = ode.sol(t)[0]
    osmotic = kt * (factors(potential) - MOLAR * concentrations[:, None]).sum(0)
    ions = trapezoid(4 * np.pi * np.exp(3 * t) * (valences @ factors(potential) * potential / 2 + osmotic), t)
    surface = potential[0] + bare * (1 / radius - 1 / edge)
    return charge / 2 * (surface - COULOMB * charge / (medium.eps_solute * radius)) - ions, surface


def ion_field(points, charge, radius, medium):
    """Return the potential and its gradient outside an ion at the origin, in any medium with salt."""
    valences, concentrations = np.array(medium.ions).T
    edge = radius + medium.stern
    bare = COULOMB * charge / medium.eps_solvent

    def slopes(t, y):
        exponents = -np.outer(valences, y[0]) / medium.kt
        excess = np.expm1(exponents) if medium.nonlinear else exponents
        density = MOLAR * (valences * concentrations) @ excess
        return y[1], -y[1] - np.exp(2 * t) * 4 * np.pi * COULOMB / medium.eps_solvent * density

    def ends(inner, outer):
        return inner[1] + bare / edge, outer[0]

    r = np.linalg.norm(points, axis=1)
    t = np.linspace(np.log(edge), np.log(r.max(initial=edge) + 10 / medium.kappa), 2001)
    ode = solve_bvp(slopes, ends, t, np.zeros((2, len(t))), tol=1e-7, max_nodes=50_000)
    assert ode.success
    potential, log_slope = ode.sol(np.log(np.maximum(r, edge)))
    potential += bare * np.maximum(1 / r - 1 / edge, 0)
    return potential, (np.where(r < edge, -bare / r, log_slope) / r**2)[:, None] * points
