"""Taking the point charges out of the equation, in each of the three ways.

In all of them one continuous function u is solved for, with φ = u + S in the solvent and
φ − φ_c = u + P in the solute. L is φ_c at the DOFs on the surface, and zero at all others.

    solute     S = 0      P = −L
    harmonic   S = 0      P = φ_h, the discrete harmonic function that is −L on the surface
    global     S = φ_c    P = 0
"""

from dataclasses import dataclass

import numpy as np

from egr_fem.model.atoms import Atoms
from egr_fem.model.medium import Medium
from egr_fem.model.mesh import SOLUTE, Domain
from egr_fem.pbe.facet_quadrature import FacetRule, InterfaceDofs
from egr_fem.pbe.multigrid import LinearSolver
from egr_fem.pbe.operator import Coefficients, Operator
from egr_fem.pbe.vectors import marked, summed
from egr_fem.runtime.arrays import Floats
from egr_fem.summation.coulomb import singular_field

_LAPLACE = Coefficients.laplacian(SOLUTE)


@dataclass(frozen=True, eq=False)
class Splitting:
    """Arrays over this rank's DOFs, ghosts included.

    Attributes:
        solvent_shift: The known part S of the potential in the solvent.
        solute_shift: The known part P of the reaction potential in the solute.
        load: This rank's share of the right-hand side.
        sampler: This rank's share of the functional that gives 4πK Σ qᵢ w(yᵢ) for a harmonic w,
            by Green's identity: ε_p (∫_p ∇w·∇L − ∮ w ∂ₙφ_c).
    """

    solvent_shift: Floats
    solute_shift: Floats
    load: Floats
    sampler: Floats


class Splitter:
    """Splits the potential of any charges on one mesh. All methods are collective."""

    def __init__(self, domain: Domain, operator: Operator, regularization: str) -> None:
        self._domain = domain
        self._operator = operator
        self._regularization = regularization
        self._space = operator.space
        self._interface = InterfaceDofs(self._space, domain.interface_facets)
        self._laplace: LinearSolver | None = None
        if regularization != "solute":
            self._in_solvent = marked(self._space, self._space.dofmap.list[domain.regions != SOLUTE])

    def split(self, atoms: Atoms, medium: Medium, flux: Floats) -> Splitting:
        """Return the known parts of the potential and the load that they leave; `flux` is ∮ v ∂ₙφ_c."""
        eps = medium.eps_solute
        lifting = self._interface.lifting(atoms, eps)
        stiffness = self._operator.action(_LAPLACE, lifting)
        sampler = eps * (stiffness - flux)
        zero = np.zeros_like(lifting)
        if self._regularization == "solute":
            return Splitting(zero, -lifting, sampler, sampler)
        if self._regularization == "harmonic":
            harmonic = self._harmonic_extension(stiffness) - lifting
            return Splitting(
                zero, harmonic, -eps * (self._operator.action(_LAPLACE, harmonic) + flux), sampler
            )
        singular = np.zeros_like(lifting)
        points = self._space.tabulate_dof_coordinates()[self._in_solvent]
        singular[self._in_solvent] = singular_field(points, atoms, eps)[0]
        return Splitting(singular, zero, self._global_load(atoms, medium, flux, singular), sampler)

    def destroy(self) -> None:
        """Free the PETSc objects, which `split` makes again if it needs them."""
        if self._laplace:
            self._laplace.destroy()
        self._laplace = None

    def _harmonic_extension(self, stiffness: Floats) -> Floats:
        """Return φ_h + L, which is zero on the surface and beyond."""
        if self._laplace is None:
            self._laplace = LinearSolver(self._space, fixed=self._in_solvent)
            self._laplace.levels.update(self._operator.matrices(_LAPLACE))
        extension, _ = self._laplace.solve(summed(self._space, np.where(self._in_solvent, 0.0, stiffness)))
        return np.where(self._in_solvent, 0.0, extension)

    def _global_load(self, atoms: Atoms, medium: Medium, flux: Floats, singular: Floats) -> Floats:
        """Return the load of the global regularization, which needs one permittivity outside the solute.

        φ_c is harmonic there, so its stiffness term equals its flux through the two boundaries.
        """
        far = FacetRule(
            self._domain.mesh, self._domain.far_facets, self._space.element.basix_element.degree + 3
        )
        far_flux = far.load(self._space, far.normal_part(far.singular_gradient(atoms, medium.eps_solute)))
        load = (medium.eps_solvent - medium.eps_solute) * flux - medium.eps_solvent * far_flux
        coefficients = Coefficients.of(medium)
        without_stiffness = coefficients._replace(eps=np.zeros_like(coefficients.eps))
        return load - self._operator.action(without_stiffness, singular)
