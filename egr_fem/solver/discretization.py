"""The stages that follow meshing, and what they reuse from one problem to the next on the same mesh."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from egr_fem.analysis.forces import ForceTerms, surface_forces
from egr_fem.analysis.membrane import membrane_terms, with_rim_force
from egr_fem.analysis.per_atom import reaction_potentials
from egr_fem.analysis.sasa import nonpolar_term
from egr_fem.geometry.facets import facet_corners
from egr_fem.geometry.surface import Surface
from egr_fem.model.atoms import Atoms
from egr_fem.model.diagnostics import Effort, MeshReport
from egr_fem.model.medium import Medium
from egr_fem.model.mesh import Domain
from egr_fem.model.quadrature import Quadrature, current_table, with_table
from egr_fem.model.result import AtomTerms, Functions, Nonpolar, Result
from egr_fem.model.settings import Settings
from egr_fem.pbe.equation import Equation
from egr_fem.pbe.potential import Solution, as_functions, stern_field
from egr_fem.recovery.fitter import Fitter, Recovered, fitter_on
from egr_fem.recovery.problem import Problem
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.collective import together
from egr_fem.runtime.lazy import LazyModule
from egr_fem.solver.error_estimates import energy_error
from egr_fem.summation.coulomb import coulomb_terms

if TYPE_CHECKING:
    from egr_fem.analysis import point_values
else:
    point_values = LazyModule("analysis.point_values")


@dataclass(frozen=True, eq=False)
class Solved:
    """A problem and its solution.

    Attributes:
        atoms: The molecule.
        medium: The dielectrics and the salt.
        settings: The options, with those that the mesh was in fact made with.
        surface: The exact molecular surface, or None if the mesh's interface is another.
        solution: The potential and its energy.
        energy_error: The a posteriori estimate of that energy's error, in kcal/mol.
        coulomb_energies: Each atom's share (atoms,) of the Coulomb energy, in kcal/mol.
        coulomb_forces: The Coulomb forces (atoms, 3), in kcal/(mol Å).
    """

    atoms: Atoms
    medium: Medium
    settings: Settings
    surface: Surface | None
    solution: Solution
    energy_error: float
    coulomb_energies: Floats
    coulomb_forces: Floats


class Discretization:
    """Holds the equation and the patches of one mesh. Making it, and each method, is collective."""

    def __init__(self, domain: Domain, center: Floats, settings: Settings) -> None:
        self._domain = domain
        self._comm = domain.mesh.comm
        self.equation = Equation(domain, settings.solver, center)
        self._fitter: Fitter | None = None

    def update_geometry(self, center: Floats) -> None:
        """Update all that depends on the nodes' positions. The outer boundary is now around `center`."""
        self.equation.update_geometry(center)
        if self._fitter:
            self._fitter.update_geometry()

    def solve(self, atoms: Atoms, medium: Medium, settings: Settings, surface: Surface | None) -> Solved:
        """Solve the equation."""
        solution = self.equation.solve(atoms, medium, surface)
        energies, forces = coulomb_terms(atoms, medium.eps_solute, self._comm)
        return Solved(
            atoms,
            medium,
            settings,
            surface,
            solution,
            energy_error(solution.corrections, settings),
            energies,
            forces,
        )

    def recover(self, solved: Solved) -> Recovered:
        """Recover the field on the molecular surface."""
        potential = solved.solution.corrected
        if self._fitter is None:
            self._fitter = fitter_on(self._domain, potential.space, solved.settings.recovery)
        problem = Problem(solved.atoms, solved.medium, solved.settings.recovery)
        return self._fitter.recover(problem, {"solvent": potential.total, "solute": potential.reaction})

    def result(self, solved: Solved, recovered: Recovered, report: MeshReport, origin: str) -> Result:
        """Put together what every solve gives; times and warnings follow at the end."""
        solution = solved.solution
        effort = Effort(
            dofs=solution.potential.space.dofmap.index_map.size_global,
            ranks=self._comm.size,
            iterations=solution.iterations,
            newton_steps=solution.newton_steps,
            seconds={},
            memory_gb={},
            facets_per_rank=self._comm.allgather(len(recovered.field.areas)),
            halo_per_rank=self._comm.allgather(recovered.halo),
            neighbors_per_rank=self._comm.allgather(recovered.senders),
            mesh=origin,
        )
        return Result(
            atoms=solved.atoms,
            medium=solved.medium,
            settings=solved.settings,
            solvation_energy=solution.energy,
            energy_error=solved.energy_error,
            coulomb_energy=float(solved.coulomb_energies.sum()),
            field=recovered.field,
            corners=facet_corners(self._domain.mesh, self._domain.interface_facets),
            mesh=report,
            effort=effort,
            warnings=(),
            comm=self._comm,
            stern=stern_field(self._domain, solution.potential, solved.medium),
            membrane=membrane_terms(self._domain, solution, solved.atoms, solved.medium),
        )

    def with_forces(self, solved: Solved, recovered: Recovered, result: Result) -> Result:
        """Return the result with the force on each atom, and with the quadrature table behind it."""
        assert solved.surface
        table = self._quadrature(solved, recovered, result)
        if solved.medium.membrane:
            table = with_rim_force(table, self._domain, solved.medium)
        field = with_table(result.field, table)
        terms = ForceTerms(
            field,
            result.stern,
            solved.surface,
            solved.settings.mesh,
            solved.coulomb_forces,
        )
        forces = surface_forces(terms, solved.atoms, solved.medium, self._comm)
        return replace(result, field=field, forces=forces)

    def per_atom(self, solved: Solved, recovered: Recovered, result: Result) -> AtomTerms:
        """Decompose the energies by atom."""
        rule = Quadrature.from_table(self._quadrature(solved, recovered, result))
        solution = solved.solution
        energy = solution.energy - solution.ion_energy
        potentials = reaction_potentials(rule, solved.atoms, solved.medium, energy, self._comm)
        energies = solved.atoms.charges * np.nan_to_num(potentials) / 2
        return AtomTerms(potentials, energies, solved.coulomb_energies, solution.ion_energy)

    def nonpolar(self, solved: Solved) -> Nonpolar:
        """Return the term of the accessible area."""
        with together(self._comm):
            return nonpolar_term(solved.atoms, solved.settings, solved.surface)

    def sampler(self, solved: Solved, recovered: Recovered) -> point_values.Sampler:
        """Return an evaluator of the potential at any points."""
        problem = Problem(solved.atoms, solved.medium, solved.settings.recovery)
        return point_values.Sampler(self._domain, solved.solution, recovered, problem)

    def functions(self, solved: Solved) -> Functions:
        """Return the finite element solution as DOLFINx functions."""
        return as_functions(self._domain, solved.solution.potential)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self.equation.destroy()

    def _quadrature(self, solved: Solved, recovered: Recovered, result: Result) -> Floats:
        """Return the `Quadrature.table` of the fits, unless the forces have left it with the field."""
        assert self._fitter
        table = current_table(result.field)
        if table is not None:
            return table
        with together(self._comm):
            return self._fitter.quadrature(
                Problem(solved.atoms, solved.medium, solved.settings.recovery), recovered
            )
