"""The nonlinear equation, by PETSc's Newton method with steps limited where the exponential is steep."""

import logging

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from egr_fem.model.medium import Medium
from egr_fem.model.mesh import SOLVENT, Domain
from egr_fem.model.units import MOLAR, POISSON
from egr_fem.pbe.forms import add_to_matrix, as_metadata, compile_form
from egr_fem.pbe.multigrid import PREFIX, add_levels, our_options, reason_name
from egr_fem.pbe.operator import volume_rule
from egr_fem.pbe.vectors import marked, summed, with_ghosts
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.errors import NumericalError

log = logging.getLogger(__name__)

TURNING_POINT = 40.0
"""Beyond this exponent, a Boltzmann factor goes on as a parabola. 10¹⁷ times the bulk is no solution's."""

TOLERANCE = 1e-9
"""Of the residual, relative to that of φ = 0."""

STEP_TOLERANCE = 1e-4
"""Of each linear solve, which need not be exact while Newton's method is not."""

MOST_STEPS = 60


class IonTerm:
    """−4πK ∫ ρ(φ) v where ions go, with its derivative and its energy, as functions of `potential`."""

    def __init__(self, domain: Domain, space: fem.FunctionSpace, medium: Medium) -> None:
        mesh = domain.mesh
        self.potential = fem.Function(space)
        kt = fem.Constant(mesh, medium.kt)
        density = stiffness = osmotic = 0
        for valence, concentration in medium.ions:
            z = fem.Constant(mesh, valence)
            c = fem.Constant(mesh, MOLAR * concentration)
            exponent = -z * self.potential / kt
            beyond = ufl.max_value(exponent - TURNING_POINT, 0.0)
            factor = ufl.exp(exponent - beyond)
            density += c * z * (factor * (1 + beyond) - 1)
            stiffness += c * z * z / kt * factor
            osmotic += c * kt * (factor * (1 + beyond + beyond**2 / 2) - 1 - exponent)
        # Terms of the form c z are left out or put in above: they sum to zero, as the ions are neutral.
        rule = as_metadata(volume_rule(2 * space.element.basix_element.degree + 1))
        dx = ufl.Measure("dx", mesh, subdomain_data=domain.cell_tags, subdomain_id=SOLVENT, metadata=rule)
        u = ufl.TrialFunction(space)
        v = ufl.TestFunction(space)
        self.residual = compile_form(-POISSON * density * v * dx)
        self.jacobian = compile_form(POISSON * stiffness * u * v * dx)
        self._energy = compile_form(-(density * self.potential / 2 + osmotic) * dx)

    def energy(self) -> float:
        """Return −∫ (½ρφ + Π). Collective."""
        return float(self.potential.function_space.mesh.comm.allreduce(fem.assemble_scalar(self._energy)))


class _Callbacks:
    """A u + ions(u + S) = load, as SNES needs it. `load` and `shift`, which is S, change with the charges."""

    def __init__(self, matrix: PETSc.Mat, ions: IonTerm, limited: Indices, medium: Medium) -> None:
        self.load: Floats = np.zeros(0)
        self.shift: Floats = np.zeros(0)
        self._matrix = matrix
        self._ions = ions
        self._limited = limited
        self._valences = np.array([z for z, _ in medium.ions])
        self._kt = medium.kt

    def update(self, u: PETSc.Vec) -> None:
        values = self._ions.potential.x
        owned = u.getLocalSize()
        values.array[:owned] = u.array_r + self.shift[:owned]
        values.scatter_forward()

    def residual(self, _: PETSc.SNES, u: PETSc.Vec, result: PETSc.Vec) -> None:
        self.update(u)
        self._matrix.mult(u, result)
        ions = summed(self._ions.potential.function_space, fem.assemble_vector(self._ions.residual).array)
        result.array_w[:] = result.array_r + (ions - self.load)[: u.getLocalSize()]

    def jacobian(self, _: PETSc.SNES, u: PETSc.Vec, result: PETSc.Mat, __: PETSc.Mat) -> None:
        self.update(u)
        self._matrix.copy(result, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        add_to_matrix(result, self._ions.jacobian)

    def limit(self, u: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Shorten a step up an exponential to the one that changes the density as the tangent foresaw."""
        old = u.array_r[self._limited] + self.shift[self._limited]
        new = old - step.array_r[self._limited]
        scale = self._kt / np.where(new < 0, self._valences.max(), -self._valences.min())
        base = np.maximum(old * np.sign(new), 0) + scale
        rise = np.maximum(np.abs(new) - base, 0)
        step.array_w[self._limited] = old - new + np.sign(new) * (rise - scale * np.log1p(rise / scale))
        return True


class NewtonSolver:
    """Solves for any charges in one medium, whose linear part is `matrix`. All methods are collective."""

    def __init__(self, domain: Domain, space: fem.FunctionSpace, matrix: PETSc.Mat, medium: Medium) -> None:
        self.ions = IonTerm(domain, space, medium)
        self._space = space
        with_ions = marked(space, space.dofmap.list[domain.regions == SOLVENT])
        limited = np.flatnonzero(with_ions[: space.dofmap.index_map.size_local])
        self._callbacks = _Callbacks(matrix, self.ions, limited, medium)
        self._jacobian = matrix.duplicate()
        self._unknown, self._residual = matrix.createVecs()
        self._snes = PETSc.SNES().create(matrix.comm)
        self._snes.setOptionsPrefix(PREFIX)
        self._snes.setFunction(self._callbacks.residual, self._residual)
        self._snes.setJacobian(self._callbacks.jacobian, self._jacobian)
        self._snes.getLineSearch().setType("basic")
        self._snes.setLineSearchPreCheck(self._callbacks.limit)
        self._snes.setDivergenceTolerance(PETSc.UNLIMITED)
        self._snes.setMonitor(lambda _, step, norm: log.info("Newton step %d: residual %.3g", step, norm))
        add_levels(self._snes.ksp, space)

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
        with our_options(self._space, STEP_TOLERANCE):
            self._snes.setFromOptions()
            self._snes.solve(None, self._unknown)
        reason = self._snes.getConvergedReason()
        steps = self._snes.getIterationNumber()
        if reason <= 0:
            raise NumericalError(
                f"Newton's method failed at step {steps} ({reason_name(self._snes, reason)}); "
                "try a smaller h, a Stern layer, or the regularization 'solute'"
            )
        self._callbacks.update(self._unknown)
        return with_ghosts(self._space, self._unknown.array_r), self._snes.getLinearSolveIterations(), steps

    def destroy(self) -> None:
        """Free the PETSc objects, but for the matrix that was given."""
        for part in (self._snes, self._jacobian, self._unknown, self._residual):
            part.destroy()

    def _start_from(self, values: Floats) -> float:
        """Set the unknown, and return the norm of its residual."""
        self._unknown.array_w[:] = values[: self._unknown.getLocalSize()]
        self._callbacks.residual(self._snes, self._unknown, self._residual)
        return self._residual.norm()
