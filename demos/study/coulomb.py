"""Point charges in a uniform dielectric."""

import numpy as np

COULOMB = 332.063713
"""K = e²/(4πε₀), in kcal Å/(mol e²)."""


def coulomb_field(points, atoms, eps):
    """Return the atoms' potential (n,) and its gradient (n, 3) at `points` (n, 3), by a direct sum."""
    potential = np.zeros(len(points))
    gradient = np.zeros((len(points), 3))
    for position, charge in zip(atoms.positions, atoms.charges, strict=True):
        offsets = points - position
        distances = np.linalg.norm(offsets, axis=1)
        potential += charge / distances
        gradient -= charge * offsets / distances[:, None] ** 3
    return COULOMB / eps * potential, COULOMB / eps * gradient
