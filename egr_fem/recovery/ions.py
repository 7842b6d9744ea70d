"""The part of the potential that the nonlinear ion term adds near a target.

The harmonic basis solves Δu = κ²u. The nonlinear equation is Δφ = κ²φ + s(φ), and the source s is known at
the nodes. A quadratic is fitted to s. It has a particular solution r² p(x), whose value and gradient vanish
at the target, and the basis is then fitted to φ − r² p(x).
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
"""The ratio Δ(r² f)/f for each function f of `quadratics`."""


class NonlinearIons(NamedTuple):
    """The medium whose ions follow the full Boltzmann law in a region, and that region's permittivity."""

    medium: Medium
    eps: float


class IonPart(NamedTuple):
    """The particular solution r² p(x) on n patches, as their sizes (n,) and p's coefficients (n, 10)."""

    sizes: Floats
    coefficients: Floats

    def at(self, targets: Floats, patches: Patches) -> Floats:
        """Return the values at the patches' members."""
        centers = np.repeat(targets[patches.rows], np.diff(patches.start), axis=0)
        offsets = patches.points[patches.members] - centers
        return np.einsum("nx,nx->n", offsets, offsets) * evaluate(quadratics(targets), patches, *self)


def ion_part(basis: Basis, patches: Patches, potential: Floats, ions: NonlinearIons) -> IonPart:
    """Return the particular solution, given φ minus the bulk potential at `patches.points`."""
    source = -POISSON / ions.eps * ions.medium.ion_density(potential) - basis.kappa**2 * potential
    polynomials = quadratics(basis.targets)._replace(tapers=basis.tapers)
    fits = fit(polynomials, np.zeros_like(basis.targets), patches, source[patches.members])
    return IonPart(fits.sizes, fits.coefficients[:, 0] / _LAPLACIANS)
