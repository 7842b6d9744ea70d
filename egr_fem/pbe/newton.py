"""The nonlinear equation, by PETSc's Newton method with steps limited where the exponential is steep."""

import logging

from petsc4py import PETSc

import numpy as np

from egr_fem.model.medium import Medium
from egr_fem.model.mesh import Domain
from egr_fem.model.regions import materials_of
from egr_fem.model.units import POISSON
from egr_fem.pbe import matrix_free
from egr_fem.pbe.ion_term import IonRule
from egr_fem.pbe.levels import PREFIX, Levels
from egr_fem.pbe.multigrid import calling_back, our_options, reason_name
from egr_fem.pbe.operator import Coefficients, Operator, volume_rule
from egr_fem.pbe.vectors import marked, summed, with_ghosts
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.errors import NumericalError

log = logging.getLogger(__name__)

TOLERANCE = 1e-9
"""Newton's method stops at this residual, relative to that of φ = 0."""

STEP_TOLERANCE = 1e-4
"""Each step's linear solve stops at this relative residual, since the step is approximate anyway."""

MOST_STEPS = 60
"""Newton's method fails after this many steps."""


class _Callbacks:
    """The system a(u, v) − 4πK ∫ ρ(u + S) v = load(v) for SNES.

    Attributes:
        load: The right-hand side, which changes with the charges.
        shift: The known part S of the potential, which changes with them too.
        ions: The quadrature rule of the ion term.
    """

    def __init__(self, domain: Domain, operator: Operator, levels: Levels, medium: Medium) -> None:
        self.load: Floats = np.zeros(0)
        self.shift: Floats = np.zeros(0)
        self._operator = operator
        self._space = space = operator.space
        self._levels = levels
        self._medium = medium
        has_ions = materials_of(medium).ions[domain.regions]
        table = matrix_free.cells_of(space, *volume_rule(2 * space.element.basix_element.degree + 1))
        self.ions = IonRule(space, table, has_ions)
        with_ions = marked(space, space.dofmap.list[has_ions])
        self._limited = np.flatnonzero(with_ions[: space.dofmap.index_map.size_local])
        self._valences = np.array([z for z, _ in medium.ions])
        self._kt = medium.kt

    def residual(self, snes: PETSc.SNES, u: PETSc.Vec, result: PETSc.Vec) -> None:
        nodal = with_ghosts(self._space, u.array_r)
        image = self._operator.action(Coefficients.of(self._medium), nodal)
        image -= POISSON * self.ions.load(self._medium.ion_density(self.ions.values(nodal + self.shift)))
        result.array_w[:] = (summed(self._space, image) - self.load)[: u.getLocalSize()]
        del snes, u, result  # See `calling_back`.

    def jacobian(self, snes: PETSc.SNES, u: PETSc.Vec, *operators: PETSc.Mat) -> None:
        potential = self.ions.values(with_ghosts(self._space, u.array_r) + self.shift)
        matrices = self._operator.matrices(Coefficients.of(self._medium))
        self.ions.add_mass(matrices, POISSON * self._medium.ion_stiffness(potential))
        self._levels.update(matrices)
        del snes, u, operators

    def limit(self, u: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Shorten a step up the exponential, so that the density changes only as its tangent predicts."""
        old = u.array_r[self._limited] + self.shift[self._limited]
        new = old - step.array_r[self._limited]
        scale = self._kt / np.where(new < 0, self._valences.max(), -self._valences.min())
        base = np.maximum(old * np.sign(new), 0) + scale
        rise = np.maximum(np.abs(new) - base, 0)
        step.array_w[self._limited] = old - new + np.sign(new) * (rise - scale * np.log1p(rise / scale))
        return True


class NewtonSolver:
    """Solves for any charges in one medium, on a mesh that does not move. All methods are collective.

    Args:
        domain: The mesh.
        operator: The linear part of the equation.
        levels: The multigrid levels of that operator's space. Each step overwrites their matrix.
        medium: A medium with nonlinear ions.
    """

    def __init__(self, domain: Domain, operator: Operator, levels: Levels, medium: Medium) -> None:
        self._space = operator.space
        self._medium = medium
        self._callbacks = _Callbacks(domain, operator, levels, medium)
        self._unknown, self._residual = levels.matrix.createVecs()
        self._snes = PETSc.SNES().create(domain.mesh.comm)
        self._snes.setOptionsPrefix(PREFIX)
        self._snes.setFunction(self._callbacks.residual, self._residual)
        self._snes.setJacobian(self._callbacks.jacobian, levels.matrix)
        self._snes.getLineSearch().setType("basic")
        self._snes.setLineSearchPreCheck(self._callbacks.limit)
        self._snes.setDivergenceTolerance(PETSc.UNLIMITED)
        self._snes.setMonitor(lambda _, step, norm: log.info("Newton step %d: residual %.3g", step, norm))
        levels.precondition(self._snes.ksp)

    def solve(self, load: Floats, shift: Floats, last: Floats | None) -> tuple[Floats, int, int]:
        """Return u, the iterations and the steps. The start is the `last` u if that beats φ = 0."""
        self._callbacks.load = load
        self._callbacks.shift = shift
        cold = self._start_from(-shift)
        if last is not None and not self._start_from(last) < cold:
            self._start_from(-shift)
        self._snes.setTolerances(
            rtol=TOLERANCE, atol=max(TOLERANCE * cold, 1e-50), stol=TOLERANCE, max_it=MOST_STEPS
        )
        with our_options(STEP_TOLERANCE), calling_back(self._snes, self._unknown, self._residual):
            self._snes.setFromOptions()
            self._snes.solve(None, self._unknown)
        reason = self._snes.getConvergedReason()
        steps = self._snes.getIterationNumber()
        if reason <= 0:
            raise NumericalError(
                f"Newton's method failed at step {steps} ({reason_name(self._snes, reason)}); "
                "try a smaller h, a Stern layer, or the regularization 'solute'"
            )
        return with_ghosts(self._space, self._unknown.array_r), self._snes.getLinearSolveIterations(), steps

    def ion_energy(self, potential: Floats) -> float:
        """Return −∫ (½ρφ + Π) in kcal/mol, for the `potential` φ at the DOFs."""
        values = self._callbacks.ions.values(potential)
        density = self._medium.ion_density(values) * values / 2 + self._medium.osmotic_excess(values)
        return -float(self._space.mesh.comm.allreduce(self._callbacks.ions.integral(density)))

    def destroy(self) -> None:
        """Free the PETSc objects, except the levels that were given."""
        for part in (self._snes, self._unknown, self._residual):
            part.destroy()

    def _start_from(self, values: Floats) -> float:
        """Set the unknown, and return the norm of its residual."""
        self._unknown.array_w[:] = values[: self._unknown.getLocalSize()]
        self._callbacks.residual(self._snes, self._unknown, self._residual)
        return self._residual.norm()
