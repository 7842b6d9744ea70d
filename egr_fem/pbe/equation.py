"""The Poisson-Boltzmann equation on one mesh, for any charges and media in turn."""

from typing import TYPE_CHECKING

from petsc4py import PETSc

import numpy as np

from egr_fem.geometry.surface import Surface
from egr_fem.model.atoms import Atoms
from egr_fem.model.medium import Medium
from egr_fem.model.mesh import MOLECULAR_SURFACE, Domain
from egr_fem.model.settings import SolverSettings
from egr_fem.model.units import POISSON
from egr_fem.pbe.facet_quadrature import FacetRule
from egr_fem.pbe.multigrid import LinearSolver
from egr_fem.pbe.operator import Coefficients, Operator
from egr_fem.pbe.p_correction import PCorrection
from egr_fem.pbe.potential import Corrections, Potential, Solution
from egr_fem.pbe.regularization import Splitter
from egr_fem.pbe.surface_correction import gaps_at, pressures
from egr_fem.pbe.vectors import summed
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.lazy import LazyModule

if TYPE_CHECKING:
    from egr_fem.pbe import newton
else:
    newton = LazyModule("pbe.newton")  # Only the nonlinear equation needs DOLFINx's forms.


class Equation:
    """Keeps the matrix and the preconditioner while the medium stays, and their sparsity when it changes.

    Each solve starts from the last one's solution. All methods are collective.
    """

    def __init__(self, domain: Domain, settings: SolverSettings, center: Floats) -> None:
        self._domain = domain
        self._operator = Operator(domain, settings.degree, center)
        self._space = self._operator.space
        self._rule_degree = settings.degree + 3
        self._rule = FacetRule(domain.mesh, domain.interface_facets, self._rule_degree)
        self._splitter = Splitter(domain, self._operator, settings.regularization)
        self._linear = LinearSolver(self._space, self._operator.new_matrix())
        self._p_correction = PCorrection(domain, self._space, self._rule, center)
        self._gaps: tuple[Surface, Floats] | None = None
        self._newton: newton.NewtonSolver | None = None
        self._medium: Medium | None = None
        self._last: Floats | None = None

    def solve(self, atoms: Atoms, medium: Medium, surface: Surface | None) -> Solution:
        """Return the potential and its energy; `surface` is the exact one, if it is the mesh's interface."""
        self._use(medium)
        comm = self._domain.mesh.comm
        slope = self._rule.normal_part(self._rule.singular_gradient(atoms, medium.eps_solute))
        parts = self._splitter.split(atoms, medium, self._rule.load(self._space, slope))
        load = summed(self._space, parts.load)
        if self._newton:
            u, iterations, steps = self._newton.solve(load, parts.solvent_shift, self._last)
            ions = self._newton.ions.energy()
        else:
            u, iterations = self._linear.solve(load)
            steps = 0
            ions = 0.0
        self._last = u
        potential = Potential(self._space, u + parts.solvent_shift, u + parts.solute_shift)
        energy = comm.allreduce(float(parts.sampler @ potential.reaction)) / (2 * POISSON) + ions
        corrected, better = self._p_correction.correct(potential, atoms, medium, slope)
        shifts = np.zeros(1)
        if surface is not None:
            outer = self._domain.interfaces[MOLECULAR_SURFACE].outer
            work = pressures(self._rule, outer, corrected, medium, slope) * self._rule.weights
            shifts = -work * self._gaps_to(surface)
        corrections = Corrections(
            better - energy, comm.allreduce(float(shifts.sum())), comm.allreduce(float(np.abs(shifts).sum()))
        )
        return Solution(
            potential, corrected, better + corrections.surface, ions, corrections, iterations, steps
        )

    def update_geometry(self, center: Floats) -> None:
        """Update all that depends on the nodes' positions. The outer boundary is now around `center`."""
        self._rule = FacetRule(self._domain.mesh, self._domain.interface_facets, self._rule_degree)
        self._operator.update_geometry(center)
        self._p_correction.update_geometry(self._rule, center)
        self._splitter.destroy()
        self._gaps = None
        if self._medium:
            self._operator.assemble(self._linear.matrix, Coefficients.of(self._medium))

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._drop_newton()
        self._linear.destroy()
        self._splitter.destroy()
        # petsc4py defers whatever Python's collector freed, since that is not in step on all ranks.
        PETSc.garbage_cleanup(self._domain.mesh.comm)

    def _gaps_to(self, surface: Surface) -> Floats:
        if self._gaps is None or self._gaps[0] is not surface:
            self._gaps = surface, gaps_at(self._rule, surface)
        return self._gaps[1]

    def _use(self, medium: Medium) -> None:
        if medium == self._medium:
            return
        self._medium = None
        self._drop_newton()
        self._operator.assemble(self._linear.matrix, Coefficients.of(medium))
        if medium.nonlinear and medium.ions:
            self._newton = newton.NewtonSolver(self._domain, self._space, self._linear.matrix, medium)
        self._medium = medium

    def _drop_newton(self) -> None:
        if self._newton:
            self._newton.destroy()
        self._newton = None
