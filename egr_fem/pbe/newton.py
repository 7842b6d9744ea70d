"""The nonlinear equation, by PETSc's Newton method with steps limited where the exponential is steep."""

import logging
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

from egr_fem.model.medium import Medium
from egr_fem.model.mesh import SOLVENT, Domain
from egr_fem.model.units import MOLAR, POISSON
from egr_fem.pbe.forms import compile_form, volume_rule
from egr_fem.pbe.multigrid import PREFIX, configured, reason_name, summed
from egr_fem.runtime.arrays import Array
from egr_fem.runtime.errors import NumericalError

log = logging.getLogger(__name__)

TURNING_POINT = 40.0
"""Beyond this exponent, a Boltzmann factor goes on as a parabola. 10¹⁷ times the bulk is no solution's."""

TOLERANCE = 1e-9
"""Of the residual, relative to the load."""

STEP_TOLERANCE = 1e-4
"""Of each linear solve, which need not be exact while Newton's method is not."""

MOST_STEPS = 60


class IonTerm:
    """−4πK ∫ ρ(φ) v where ions go, with its derivative and its energy, as functions of `potential`."""

    def __init__(self, domain: Domain, space: Any, medium: Medium) -> None:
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
        rule = volume_rule(2 * space.element.basix_element.degree + 1)
        dx = ufl.Measure("dx", mesh, subdomain_data=domain.cell_tags, subdomain_id=SOLVENT, metadata=rule)
        u = ufl.TrialFunction(space)
        v = ufl.TestFunction(space)
        self.residual = compile_form(-POISSON * density * v * dx)
        self.jacobian = compile_form(POISSON * stiffness * u * v * dx)
        self._energy = compile_form(-(density * self.potential / 2 + osmotic) * dx)

    def energy(self) -> float:
        """Return −∫ (½ρφ + Π). Collective."""
        return float(self.potential.function_space.mesh.comm.allreduce(fem.assemble_scalar(self._energy)))


class _Equation:
    """A u + ions(u + S) = load, as the callbacks that SNES needs."""

    def __init__(
        self, matrix: PETSc.Mat, load: Any, ions: IonTerm, shift: Array, limited: Array, medium: Medium
    ):
        self.matrix = matrix
        self.load = load
        self.ions = ions
        self.shift = shift
        self.limited = limited
        self.valences = np.array([z for z, _ in medium.ions])
        self.kt = medium.kt

    def update(self, u: PETSc.Vec) -> None:
        values = self.ions.potential.x
        owned = u.getLocalSize()
        values.array[:owned] = u.array_r + self.shift[:owned]
        values.scatter_forward()

    def residual(self, _: PETSc.SNES, u: PETSc.Vec, result: PETSc.Vec) -> None:
        self.update(u)
        self.matrix.mult(u, result)
        ions = summed(self.load.function_space, fem.assemble_vector(self.ions.residual).array)
        result.array_w[:] = result.array_r + (ions.x.array - self.load.x.array)[: u.getLocalSize()]

    def jacobian(self, _: PETSc.SNES, u: PETSc.Vec, result: PETSc.Mat, __: PETSc.Mat) -> None:
        self.update(u)
        self.matrix.copy(result, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        petsc.assemble_matrix(result, self.ions.jacobian)
        result.assemble()

    def limit(self, u: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Shorten a step up an exponential to the one that changes the density as the tangent foresaw."""
        old = u.array_r[self.limited] + self.shift[self.limited]
        new = old - step.array_r[self.limited]
        scale = self.kt / np.where(new < 0, self.valences.max(), -self.valences.min())
        base = np.maximum(old * np.sign(new), 0) + scale
        rise = np.maximum(np.abs(new) - base, 0)
        step.array_w[self.limited] = old - new + np.sign(new) * (rise - scale * np.log1p(rise / scale))
        return True


def solve_nonlinear(
    domain: Domain, matrix: PETSc.Mat, load: Any, shift: Array, medium: Medium
) -> tuple[Any, float, int, int]:
    """Return u, the ions' energy, and the numbers of iterations and of steps, from φ = 0. Collective."""
    space = load.function_space
    ions = IonTerm(domain, space, medium)
    solution = fem.Function(space)
    counts = np.bincount(space.dofmap.list[domain.regions == SOLVENT].ravel(), minlength=len(shift))
    limited = np.flatnonzero(summed(space, counts).x.array[: space.dofmap.index_map.size_local])
    equation = _Equation(matrix, load, ions, shift, limited, medium)
    solution.x.array[:] = -shift
    snes = PETSc.SNES().create(matrix.comm)
    jacobian = matrix.duplicate()
    residual = matrix.createVecLeft()
    snes.setOptionsPrefix(PREFIX)
    snes.setFunction(equation.residual, residual)
    snes.setJacobian(equation.jacobian, jacobian)
    snes.getLineSearch().setType("basic")
    snes.setLineSearchPreCheck(equation.limit)
    snes.setTolerances(rtol=TOLERANCE, stol=TOLERANCE, max_it=MOST_STEPS)
    snes.setDivergenceTolerance(PETSc.UNLIMITED)
    snes.setMonitor(lambda _, step, norm: log.info("Newton step %d: residual %.3g", step, norm))
    with configured(snes.ksp, space):
        snes.setFromOptions()
        snes.ksp.setTolerances(rtol=STEP_TOLERANCE)
        snes.solve(None, solution.x.petsc_vec)
    reason = snes.getConvergedReason()
    iterations = snes.getLinearSolveIterations()
    steps = snes.getIterationNumber()
    for part in (snes, jacobian, residual):
        part.destroy()
    if reason <= 0:
        raise NumericalError(
            f"Newton's method failed at step {steps} ({reason_name(snes, reason)}); try a smaller h, "
            "a Stern layer, or the regularization 'solute'"
        )
    solution.x.scatter_forward()
    equation.update(solution.x.petsc_vec)
    return solution, ions.energy(), iterations, steps
