"""How much the nonlinear equation would change an energy, estimated from the linear solution.

The energy is the maximum of a functional that contains −∫ Π, where Π is the ions' osmotic pressure. Let φ be
the linear solution, Π₂ = k φ²/2 the linearized pressure, and R = Π − Π₂ the rest. If the potential could not
respond, the energy would change by −∫ R(φ), which grows exponentially and is far too large. So we let the
potential at each point relax to a value ψ, against a spring that stands for the rest of the problem:

    change = −∫ min over ψ of [R(ψ) + s k (ψ − φ)²/2].

For s = 1 this gives an upper bound on the nonlinear energy, by convex duality, and for s = ∞ a lower bound.
We take s = 1 + 1/(κℓ)², which is the stiffness of the linear equation against a change of wavelength 2πℓ.
"""

from dataclasses import replace

import numpy as np

from egr_fem.model.medium import Medium
from egr_fem.model.mesh import Domain
from egr_fem.model.regions import materials_of
from egr_fem.pbe import matrix_free
from egr_fem.pbe.operator import Operator
from egr_fem.runtime.arrays import Floats

RELAXATION_LENGTH = 3.0
"""The length ℓ, in Å. It is fitted to nonlinear solves of ions, proteins and RNA."""

WEAK = 0.3
"""A cell is left out if no ion's energy exceeds this many kT in it. In a 1:1 salt, R is then below Π/100."""

TABLE = np.sinh(np.linspace(-4, 4, 2001))
"""The energies zψ/kT of the most highly charged ion at which the minimum is tabulated. They reach ±27."""


def nonlinear_change(domain: Domain, operator: Operator, potential: Floats, medium: Medium) -> float:
    """Return the estimated nonlinear energy minus the linear one, in kcal/mol. Collective.

    Args:
        domain: The mesh.
        operator: The linear form on the space of the solution.
        potential: The linear solution φ at this rank's DOFs, ghosts included, in kcal/(mol e).
        medium: A medium with ions.
    """
    dofs = operator.space.dofmap.list
    strong = np.abs(potential) > WEAK * _thermal_potential(medium)
    cells = np.flatnonzero(materials_of(medium).ions[domain.regions] & strong[dofs].any(axis=1))
    values = potential[dofs[cells]] @ operator.cells.shapes[:, :, 0].T
    volumes = matrix_free.point_volumes(operator.cells, cells)
    return -domain.mesh.comm.allreduce(float(np.sum(volumes * relaxed_rest(values, medium))))


def relaxed_rest(potential: Floats, medium: Medium) -> Floats:
    """Return the minimum of R(ψ) + s k (ψ − φ)²/2 in kcal/(mol Å³), for potentials φ of any shape."""
    linear = replace(medium, nonlinear=False)
    full = replace(medium, nonlinear=True)
    spring = (1 + (medium.kappa * RELAXATION_LENGTH) ** -2) * full.ion_stiffness(np.zeros(1))
    # It is easy to find the φ for which a given ψ is the minimum: R′(ψ) + s k (ψ − φ) = 0.
    relaxed = TABLE * _thermal_potential(medium)
    start = relaxed + (linear.ion_density(relaxed) - full.ion_density(relaxed)) / spring
    rest = full.osmotic_excess(relaxed) - linear.osmotic_excess(relaxed) + spring * (relaxed - start) ** 2 / 2
    return np.interp(potential, start, rest)


def _thermal_potential(medium: Medium) -> float:
    """Return the potential in kcal/(mol e) at which the most highly charged ion has an energy of kT."""
    return medium.kt / max(abs(valence) for valence, _ in medium.ions)
