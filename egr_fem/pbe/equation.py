"""The Poisson-Boltzmann equation on one mesh, for any charges and media in turn."""

from dataclasses import replace

from petsc4py import PETSc

import numpy as np

from egr_fem.geometry.facets import geometry_element
from egr_fem.geometry.surface import Surface
from egr_fem.model.atoms import Atoms
from egr_fem.model.medium import Medium
from egr_fem.model.mesh import MEMBRANE, MOLECULAR_SURFACE, Domain
from egr_fem.model.settings import SolverSettings
from egr_fem.model.units import POISSON
from egr_fem.pbe.facet_quadrature import FacetRule
from egr_fem.pbe.guess import Guess
from egr_fem.pbe.linearization import nonlinear_change
from egr_fem.pbe.multigrid import LinearSolver
from egr_fem.pbe.newton import NewtonSolver
from egr_fem.pbe.operator import Coefficients, Operator
from egr_fem.pbe.p_correction import PCorrection
from egr_fem.pbe.potential import Corrections, Potential, Solution
from egr_fem.pbe.regularization import Splitter
from egr_fem.pbe.surface_correction import closed_crevices, gaps_at, pressures
from egr_fem.pbe.vectors import summed
from egr_fem.pbe.voltage import voltage_share
from egr_fem.runtime.arrays import Floats


class Equation:
    """The discretized equation, which can be solved many times.

    It keeps its matrix and preconditioner for as long as the medium stays the same, and their sparsity
    pattern when the medium changes. Each solve starts from the last solution. All methods are collective.
    """

    def __init__(self, domain: Domain, settings: SolverSettings, center: Floats) -> None:
        self._domain = domain
        self._operator = Operator(domain, settings.degree, center)
        self._space = self._operator.space
        self._rule_degree = settings.degree + 3
        self._rule = FacetRule(domain.mesh, domain.interface_facets, self._rule_degree)
        self._splitter = Splitter(domain, self._operator, settings.regularization)
        self._reference_splitter = None
        if settings.regularization == "global":
            self._reference_splitter = Splitter(domain, self._operator, "solute")
        self._linear = LinearSolver(self._space)
        self._p_correction = PCorrection(domain, self._space, self._rule, center)
        self._gaps: tuple[Surface, Floats] | None = None
        self._newton: NewtonSolver | None = None
        self._medium: Medium | None = None
        self._last: Floats | None = None

    def solve(self, atoms: Atoms, medium: Medium, surface: Surface | None) -> Solution:
        """Return the potential and its energy.

        Args:
            atoms: The charges.
            medium: The permittivities and the ions.
            surface: The exact molecular surface, or None if the mesh's interface does not approximate one.
        """
        self._use(medium)
        if self._reference_splitter is None:
            solution = self._solve_with(self._splitter, atoms, medium, surface)
        else:
            # The error of the global regularization is smooth, so the p-correction hardly sees it. It takes a
            # second solve with the same matrix to measure it.
            reference = self._solve_with(self._reference_splitter, atoms, medium, surface).energy
            solution = self._solve_with(self._splitter, atoms, medium, surface)
            corrections = replace(solution.corrections, regularization=solution.energy - reference)
            solution = replace(solution, corrections=corrections)
        if medium.membrane and medium.membrane.voltage:
            share = voltage_share(self._domain, self._operator, self._linear, medium)
            solution = replace(solution, voltage_share=share)
        if medium.nonlinear or not medium.ions:
            return solution
        change = nonlinear_change(self._domain, self._operator, solution.potential.total, medium)
        return replace(solution, nonlinear_change=change)

    def as_guess(self) -> Guess:
        """Return the last solution in the form that `start_from` takes on another mesh."""
        assert self._last is not None
        return Guess(self._domain, self._space, self._last)

    def start_from(self, guess: Guess) -> None:
        """Let the next solve start from the solution for a related molecule."""
        self._last = guess.on(self._domain, self._space)

    def update_geometry(self, center: Floats) -> None:
        """Update all that depends on the nodes' positions. The outer boundary is now around `center`."""
        self._rule = FacetRule(self._domain.mesh, self._domain.interface_facets, self._rule_degree)
        self._operator.update_geometry(center)
        self._p_correction.update_geometry(self._rule, center)
        self._splitter.destroy()
        self._gaps = None
        self._medium = None

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._drop_newton()
        self._linear.destroy()
        self._splitter.destroy()
        # Python's garbage collector is not in step on all ranks, so petsc4py defers what it frees until now.
        PETSc.garbage_cleanup(self._domain.mesh.comm)

    def _solve_with(
        self, splitter: Splitter, atoms: Atoms, medium: Medium, surface: Surface | None
    ) -> Solution:
        """Solve under the regularization of `splitter`, and correct the energy."""
        comm = self._domain.mesh.comm
        slope = self._rule.normal_part(self._rule.singular_gradient(atoms, medium.eps_solute))
        parts = splitter.split(atoms, medium, self._rule.load(self._space, slope))
        load = summed(self._space, parts.load)
        if self._newton:
            u, iterations, steps = self._newton.solve(load, parts.solvent_shift, self._last)
            ions = self._newton.ion_energy(u + parts.solvent_shift)
        else:
            u, iterations = self._linear.solve(load, self._last)
            steps = 0
            ions = 0.0
        self._last = u
        potential = Potential(self._space, u + parts.solvent_shift, u + parts.solute_shift)
        energy = comm.allreduce(float(parts.sampler @ potential.reaction)) / (2 * POISSON) + ions
        corrected, better = self._p_correction.correct(potential, atoms, medium, slope)
        shifts = np.zeros(1)
        crevices = 0.0
        if surface is not None:
            outer = self._domain.interfaces[MOLECULAR_SURFACE].outer
            pressure = pressures(self._rule, outer, corrected, medium, slope)
            shifts = -pressure * self._rule.weights * self._gaps_to(surface)
            crevices = closed_crevices(self._rule, surface, pressure, comm)
        corrections = Corrections(
            element=better - energy,
            surface=comm.allreduce(float(shifts.sum())),
            surface_size=comm.allreduce(float(np.abs(shifts).sum())),
            flat=geometry_element(self._domain.mesh).degree == 1,
            rim=self._has_rim(),
            crevices=crevices,
        )
        return Solution(
            potential, corrected, better + corrections.surface, ions, corrections, iterations, steps
        )

    def _has_rim(self) -> bool:
        in_lipid = self._domain.interfaces[MOLECULAR_SURFACE].outer == MEMBRANE
        lipid, water = self._domain.mesh.comm.allreduce(np.array([in_lipid.sum(), (~in_lipid).sum()]))
        return bool(lipid and water)

    def _gaps_to(self, surface: Surface) -> Floats:
        if self._gaps is None or self._gaps[0] is not surface:
            self._gaps = surface, gaps_at(self._rule, surface)
        return self._gaps[1]

    def _use(self, medium: Medium) -> None:
        """Assemble the matrix for a medium, unless it is already that medium's."""
        if medium == self._medium:
            return
        self._medium = None
        self._drop_newton()
        if medium.nonlinear and medium.ions:
            self._newton = NewtonSolver(self._domain, self._operator, self._linear.levels, medium)
        else:
            self._linear.levels.update(self._operator.matrices(Coefficients.of(medium)))
        self._medium = medium

    def _drop_newton(self) -> None:
        if self._newton:
            self._newton.destroy()
        self._newton = None
