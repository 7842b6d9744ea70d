"""The p-correction: a few steps of conjugate gradients in the space one degree higher.

On a protein the element's error lies at the scale of single cells, so Jacobi's preconditioner removes most
of it. With w = φ − φ_c, L its lifting and f(v) = ∮ v ∂ₙφ_c, the energy

    E = −[∫_p ε_p |∇w|² + a_s(φ, φ) + ε_p f(2w + L)] / (8πK) − ∫ Π

is greatest at the solution, so its error is the square of the field's. ∫ Π stands for nonlinear ions only.
"""

from collections.abc import Callable

import numpy as np
from dolfinx import fem

from egr_fem.geometry.facets import tabulated
from egr_fem.model.atoms import Atoms
from egr_fem.model.medium import Medium
from egr_fem.model.mesh import SOLUTE, Domain
from egr_fem.model.regions import materials_of
from egr_fem.model.units import POISSON
from egr_fem.pbe.facet_quadrature import FacetRule, InterfaceDofs
from egr_fem.pbe.ion_term import IonRule
from egr_fem.pbe.operator import Coefficients, Operator
from egr_fem.pbe.potential import Potential
from egr_fem.pbe.vectors import marked, summed, with_ghosts
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.jit.decorators import kernel

STEPS = 6
"""The number of steps of conjugate gradients."""

HALVINGS = 8
"""With nonlinear ions, the step is halved at most this often until it raises the energy.

Only absurd charges on coarse meshes need any halving."""


class PCorrection:
    """Improves the solutions of one space. Making it, and `correct`, are collective."""

    def __init__(self, domain: Domain, lower: fem.FunctionSpace, rule: FacetRule, center: Floats) -> None:
        degree = lower.element.basix_element.degree + 1
        self._domain = domain
        self._comm = domain.mesh.comm
        self._lower = lower
        self._rule = rule
        self._operator = Operator(domain, degree, center)
        self._space = self._operator.space
        self._owned = self._space.dofmap.index_map.size_local
        self._solvent_dofs = marked(self._space, self._space.dofmap.list[domain.regions != SOLUTE])
        self._interface = InterfaceDofs(self._space, domain.interface_facets)
        self._ions: IonRule | None = None

    def update_geometry(self, rule: FacetRule, center: Floats) -> None:
        """Update all that depends on the nodes' positions."""
        self._rule = rule
        self._operator.update_geometry(center)
        self._ions = None

    def correct(
        self, potential: Potential, atoms: Atoms, medium: Medium, slope: Floats
    ) -> tuple[Potential, float]:
        """Return the improved potential and its energy; `slope` is ∂ₙφ_c at the points of the rule."""
        lifting = self._interface.lifting(atoms, medium.eps_solute)
        flux = medium.eps_solute * self._rule.load(self._space, slope)
        u = self._interpolated(potential)
        energy, residual = self._energy(u, lifting, flux, medium)
        stiffness = None
        if medium.nonlinear and medium.ions:
            stiffness = POISSON * medium.ion_stiffness(self._nonlinear(medium).values(u))
        step, gain = self._conjugate_gradients(residual, medium, stiffness)
        if stiffness is None:
            return Potential(self._space, u + step, u + step - lifting), energy + gain / (2 * POISSON)
        for _ in range(HALVINGS):
            trial, _ = self._energy(u + step, lifting, flux, medium)
            if trial >= energy:
                return Potential(self._space, u + step, u + step - lifting), trial
            step = step / 2
        return Potential(self._space, u, u - lifting), energy

    def _interpolated(self, potential: Potential) -> Floats:
        """Return φ in the solvent and on the surface, and φ − φ_c under it."""
        shapes = tabulated(self._lower.element.basix_element, 0, self._space.element.basix_element.points)[0]
        sides = (self._solvent_dofs, potential.total, potential.reaction)
        return _interpolate(self._lower.dofmap.list, self._space.dofmap.list, shapes.copy(), *sides)

    def _energy(self, u: Floats, lifting: Floats, flux: Floats, medium: Medium) -> tuple[float, Floats]:
        """Return E, and the residual at the DOFs that this rank owns."""
        reaction = u - lifting
        image, square = self._operator.action_by_side(Coefficients.of(medium), reaction, u)
        energy = -(square + flux @ (2 * reaction + lifting)) / (2 * POISSON)
        if medium.nonlinear and medium.ions:
            ions = self._nonlinear(medium)
            values = ions.values(u)
            image -= POISSON * ions.load(medium.ion_density(values))
            energy -= ions.integral(medium.osmotic_excess(values))
        return self._comm.allreduce(float(energy)), -summed(self._space, image + flux)[: self._owned]

    def _conjugate_gradients(
        self, residual: Floats, medium: Medium, stiffness: Floats | None
    ) -> tuple[Floats, float]:
        """Return the step d for the Jacobian J, and 2 residual·d − d·Jd."""
        diagonal = self._operator.diagonal(Coefficients.of(medium))
        if stiffness is not None:
            diagonal += self._nonlinear(medium).load(stiffness, power=2)

        def jacobian(owned: Floats) -> Floats:
            direction = with_ghosts(self._space, owned)
            image = self._operator.action(Coefficients.of(medium), direction)
            if stiffness is not None:
                image += self._nonlinear(medium).load(stiffness * self._nonlinear(medium).values(direction))
            return summed(self._space, image)[: self._owned]

        step, gain = few_steps(jacobian, summed(self._space, diagonal)[: self._owned], residual, self._dot)
        return with_ghosts(self._space, step), gain

    def _nonlinear(self, medium: Medium) -> IonRule:
        if self._ions is None:
            has_ions = materials_of(medium).ions[self._domain.regions]
            self._ions = IonRule(self._space, self._operator.cells, has_ions)
        return self._ions

    def _dot(self, first: Floats, second: Floats) -> float:
        return self._comm.allreduce(float(first @ second))


@kernel
def _interpolate(
    lower: Indices, higher: Indices, shapes: Floats, in_solvent: Mask, total: Floats, reaction: Floats
) -> Floats:
    """Return the values at the `higher` space's DOFs. Any one of a DOF's cells can supply its value.

    The basis functions that do not vanish at a DOF belong to its own edge or facet, and so to its own side.
    """
    place = np.empty(len(in_solvent), np.int64)
    for c in range(len(higher)):
        for k in range(higher.shape[1]):
            place[higher[c, k]] = c * higher.shape[1] + k
    values = np.zeros(len(place))
    for dof in range(len(place)):
        c, k = divmod(place[dof], higher.shape[1])
        for j in range(lower.shape[1]):
            values[dof] += shapes[k, j] * (total[lower[c, j]] if in_solvent[dof] else reaction[lower[c, j]])
    return values


def few_steps(
    operator: Callable[[Floats], Floats],
    diagonal: Floats,
    load: Floats,
    dot: Callable[[Floats, Floats], float],
) -> tuple[Floats, float]:
    """Take `STEPS` of Jacobi-preconditioned conjugate gradients from zero; return x and 2 load·x − x·Ax."""
    solution = np.zeros_like(load)
    residual = load.copy()
    direction = np.zeros_like(load)
    previous = np.inf
    gain = 0.0
    for _ in range(STEPS):
        preconditioned = residual / diagonal
        square = dot(residual, preconditioned)
        if square == 0:
            break
        direction *= square / previous
        direction += preconditioned
        image = operator(direction)
        length = square / dot(direction, image)
        solution += length * direction
        residual -= length * image
        gain += length * square
        previous = square
    return solution, gain
