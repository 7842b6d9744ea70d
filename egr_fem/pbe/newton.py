"""The nonlinear equation, by PETSc's Newton method with steps limited where the exponential is steep."""

import logging

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from egr_fem.model.boltzmann import ion_terms
from egr_fem.model.medium import Medium
from egr_fem.model.mesh import Domain
from egr_fem.model.regions import materials_of
from egr_fem.model.units import MOLAR, POISSON
from egr_fem.pbe.forms import add_to_matrix, as_metadata, compile_form
from egr_fem.pbe.multigrid import PREFIX, add_levels, our_options, reason_name
from egr_fem.pbe.operator import volume_rule
from egr_fem.pbe.vectors import marked, summed, with_ghosts
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.errors import NumericalError

log = logging.getLogger(__name__)

TOLERANCE = 1e-9
"""Newton's method stops at this residual, relative to that of φ = 0."""

STEP_TOLERANCE = 1e-4
"""Each step's linear solve stops at this relative residual, since the step is approximate anyway."""

MOST_STEPS = 60


class IonTerm:
    """The term −4πK ∫ ρ(φ) v over the regions with ions, its derivative and its energy, at `potential`."""

    def __init__(self, domain: Domain, space: fem.FunctionSpace, medium: Medium) -> None:
        mesh = domain.mesh
        self.potential = fem.Function(space)
        # Constants let one compiled form serve every medium with as many species.
        species = [(fem.Constant(mesh, z), fem.Constant(mesh, MOLAR * c)) for z, c in medium.ions]
        density, stiffness, osmotic = ion_terms(
            self.potential, species, fem.Constant(mesh, medium.kt), lambda x: ufl.exp(x) - 1, ufl.max_value
        )
        tags = tuple(np.flatnonzero(materials_of(medium).ions).tolist())
        rule = as_metadata(volume_rule(2 * space.element.basix_element.degree + 1))
        dx = ufl.Measure("dx", mesh, subdomain_data=domain.cell_tags, subdomain_id=tags, metadata=rule)
        u = ufl.TrialFunction(space)
        v = ufl.TestFunction(space)
        self.residual = compile_form(-POISSON * density * v * dx)
        self.jacobian = compile_form(POISSON * stiffness * u * v * dx)
        self._energy = compile_form(-(density * self.potential / 2 + osmotic) * dx)

    def energy(self) -> float:
        """Return −∫ (½ρφ + Π). Collective."""
        return float(self.potential.function_space.mesh.comm.allreduce(fem.assemble_scalar(self._energy)))


class _Callbacks:
    """The system A u + ions(u + S) = load for SNES. The `load` and the `shift` S change with the charges."""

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
        """Shorten a step up the exponential, so that the density changes only as its tangent predicts."""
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
        with_ions = marked(space, space.dofmap.list[materials_of(medium).ions[domain.regions]])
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
        """Free the PETSc objects, except the matrix that was given."""
        for part in (self._snes, self._jacobian, self._unknown, self._residual):
            part.destroy()

    def _start_from(self, values: Floats) -> float:
        """Set the unknown, and return the norm of its residual."""
        self._unknown.array_w[:] = values[: self._unknown.getLocalSize()]
        self._callbacks.residual(self._snes, self._unknown, self._residual)
        return self._residual.norm()
