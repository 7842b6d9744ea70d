"""The part of the potential that the nonlinear ion term adds near a target.

The harmonic basis solves Δu = κ²u. The full equation adds a source s(φ) that is known at the nodes.
A quadratic fitted to s has a particular solution r² p(x), whose value and gradient vanish at the
target; the basis is then fitted to φ less that.
"""

from typing import NamedTuple

import numpy as np

from egr_fem.model.medium import Medium
from egr_fem.model.units import POISSON
from egr_fem.recovery.basis import Basis, evaluate, quadratics
from egr_fem.recovery.fit import fit
from egr_fem.recovery.patches import Patches
from egr_fem.runtime.arrays import Floats

_LAPLACIANS = np.array([6.0] + [10.0] * 3 + [14.0] * 5 + [20.0])
"""Δ(r² f)/f for each of the quadratics f."""


class IonPart(NamedTuple):
    """r² p(x) on p patches: their sizes (p,) and the coefficients (p, 10) of p."""

    sizes: Floats
    coefficients: Floats

    def at(self, targets: Floats, patches: Patches) -> Floats:
        """Return the values at the patches' members."""
        centers = np.repeat(targets[patches.rows], np.diff(patches.start), axis=0)
        offsets = patches.points[patches.members] - centers
        return np.einsum("nx,nx->n", offsets, offsets) * evaluate(quadratics(targets), patches, *self)


def ion_part(basis: Basis, patches: Patches, potential: Floats, medium: Medium) -> IonPart:
    """Return the particular solution, given φ at `patches.points`."""
    source = -POISSON / medium.eps_solvent * medium.ion_density(potential) - medium.kappa**2 * potential
    polynomials = quadratics(basis.targets)._replace(tapers=basis.tapers)
    fits = fit(polynomials, np.zeros_like(basis.targets), patches, source[patches.members])
    return IonPart(fits.sizes, fits.coefficients[:, 0] / _LAPLACIANS)
