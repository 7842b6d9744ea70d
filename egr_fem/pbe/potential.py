"""The potential on a mesh, and its energy."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from egr_fem.geometry.facets import CENTER, facet_centers, facet_corners, facet_shapes
from egr_fem.model.atoms import Atoms
from egr_fem.model.medium import Medium
from egr_fem.model.mesh import Domain
from egr_fem.model.result import SternField
from egr_fem.model.settings import SolverSettings
from egr_fem.model.units import POISSON
from egr_fem.pbe.forms import Coefficients, Operator
from egr_fem.pbe.multigrid import solve_linear, summed
from egr_fem.pbe.newton import solve_nonlinear
from egr_fem.pbe.regularization import split
from egr_fem.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Potential:
    """A solution. The arrays are over this rank's DOFs, ghosts included, and hold on one side only.

    Attributes:
        unknown: The function that was solved for.
        total: φ in the solvent.
        reaction: φ − φ_c in the solute.
        energy: Of solvation, kcal/mol.
    """

    unknown: Any
    total: Array
    reaction: Array
    energy: float
    iterations: int
    newton_steps: int

    @property
    def space(self) -> Any:
        return self.unknown.function_space

    def as_stored(self, regularization: str) -> tuple[Any, Any, Any]:
        """Return the regularization's own functions: the solvent's, the solute's, and φ_h or None."""
        if regularization == "global":
            return self.unknown, self.unknown, None
        other = fem.Function(self.space)
        if regularization == "harmonic":
            other.x.array[:] = self.reaction - self.unknown.x.array
            return self.unknown, self.unknown, other
        other.x.array[:] = self.reaction
        return self.unknown, other, None


def solve_potential(domain: Domain, atoms: Atoms, medium: Medium, settings: SolverSettings) -> Potential:
    """Solve the Poisson-Boltzmann equation. Collective."""
    operator = Operator(domain, settings.degree, medium.kappa, atoms.center)
    parts = split(domain, operator, atoms, medium, settings.regularization)
    nonlinear = medium.nonlinear and bool(medium.ions)
    screening = 0.0 if nonlinear else medium.eps_solvent * medium.kappa**2
    matrix = operator.matrix(
        Coefficients(medium.eps_solute, medium.eps_solvent, screening, medium.eps_solvent)
    )
    load = parts.load
    if settings.regularization == "global":
        load = load - operator.action(Coefficients(screening=screening), parts.solvent_shift)
    total_load = summed(operator.space, load)
    ions = 0.0
    steps = 0
    if nonlinear:
        u, ions, iterations, steps = solve_nonlinear(domain, matrix, total_load, parts.solvent_shift, medium)
    else:
        u, iterations = solve_linear(matrix, total_load)
    matrix.destroy()
    reaction = u.x.array + parts.solute_shift
    energy = domain.mesh.comm.allreduce(float(parts.sampler @ reaction)) / (2 * POISSON) + ions
    return Potential(u, u.x.array + parts.solvent_shift, reaction, energy, iterations, steps)


def stern_field(domain: Domain, potential: Potential, medium: Medium) -> SternField:
    """Return the Stern surface. The potential is smooth across it, and needs no recovery."""
    facets = domain.stern
    shapes = facet_shapes(potential.space, facets, CENTER)[:, 0]
    values = np.einsum("fd,fd->f", shapes, potential.total[potential.space.dofmap.list[facets[:, 0]]])
    pressure = -medium.osmotic_excess(values)
    return SternField(
        *facet_centers(domain.mesh, facets), values, pressure, facet_corners(domain.mesh, facets)
    )
