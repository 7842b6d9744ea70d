"""Taking the point charges out of the equation, in each of the three ways.

In all of them one continuous function u is solved for, with φ = u + S in the solvent and
φ − φ_c = u + P in the solute. L is φ_c at the DOFs on the surface, and zero at all others.

    solute     S = 0      P = −L
    harmonic   S = 0      P = φ_h, the discrete harmonic function that is −L on the surface
    global     S = φ_c    P = 0
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from egr_fem.geometry.facets import facet_points, facet_shapes, triangle_rule
from egr_fem.model.atoms import Atoms
from egr_fem.model.coulomb import singular_field
from egr_fem.model.medium import Medium
from egr_fem.model.mesh import SOLUTE, Domain
from egr_fem.pbe.forms import Coefficients, Operator
from egr_fem.pbe.multigrid import solve_linear, summed
from egr_fem.runtime.arrays import Array

_LAPLACE = Coefficients(solute=1.0)


@dataclass(frozen=True, eq=False)
class Splitting:
    """Arrays over this rank's DOFs, ghosts included.

    Attributes:
        solvent_shift: S.
        solute_shift: P.
        load: This rank's share of the right-hand side, without the ions' term in S.
        sampler: This rank's share of the functional that gives 4πK Σ qᵢ w(yᵢ) for a harmonic w,
            by Green's identity: ε_p (∫_p ∇w·∇L − ∮ w ∂ₙφ_c).
    """

    solvent_shift: Array
    solute_shift: Array
    load: Array
    sampler: Array


def split(domain: Domain, operator: Operator, atoms: Atoms, medium: Medium, regularization: str) -> Splitting:
    """Return the known parts of the potential, and the load that they leave. Collective."""
    space = operator.space
    eps = medium.eps_solute
    dofs = space.dofmap.list
    wet, dry = (_marked(space, dofs[side]) for side in (domain.regions != SOLUTE, domain.regions == SOLUTE))
    singular = _singular_values(space, wet if regularization == "global" else wet & dry, atoms, eps)
    lifting = np.where(dry, singular, 0.0)
    zero = np.zeros_like(singular)
    flux = _flux(space, domain.interface, atoms, eps)
    stiffness = operator.action(_LAPLACE, lifting)
    sampler = eps * (stiffness - flux)
    if regularization == "solute":
        return Splitting(zero, -lifting, sampler, sampler)
    if regularization == "harmonic":
        harmonic = _harmonic_correction(operator, wet, stiffness) - lifting
        return Splitting(zero, harmonic, -eps * (operator.action(_LAPLACE, harmonic) + flux), sampler)
    outer = medium.eps_solvent
    load = (outer - eps) * flux - outer * _flux(space, domain.far, atoms, eps)
    return Splitting(singular, zero, load - operator.action(Coefficients(boundary=outer), singular), sampler)


def _marked(space: Any, dofs: Array) -> Array:
    """Return a mask of the DOFs that any rank lists."""
    index_map = space.dofmap.index_map
    counts = np.bincount(dofs.ravel(), minlength=index_map.size_local + index_map.num_ghosts)
    mask: Array = summed(space, counts).x.array > 0
    return mask


def _singular_values(space: Any, wanted: Array, atoms: Atoms, eps: float) -> Array:
    """Return φ_c at the wanted DOFs, and zero at the others."""
    values = np.zeros(len(wanted))
    rows = np.flatnonzero(wanted[: space.dofmap.index_map.size_local])
    values[rows] = singular_field(space.tabulate_dof_coordinates()[rows], atoms, eps)[0]
    everywhere: Array = summed(space, values).x.array.copy()
    return everywhere


def _flux(space: Any, facets: Array, atoms: Atoms, eps: float) -> Array:
    """Return ∮ v ∂ₙφ_c over these facets, for each basis function v."""
    reference, weights = triangle_rule(space.element.basix_element.degree + 3)
    at = facet_points(space.mesh, facets, reference)
    index_map = space.dofmap.index_map
    gradient = singular_field(at.points.reshape(-1, 3), atoms, eps)[1].reshape(at.points.shape)
    density = np.einsum("fqx,fqx->fq", gradient, at.normals) * at.measure * weights
    shares = np.einsum("fq,fqd->fd", density, facet_shapes(space, facets, reference))
    size = index_map.size_local + index_map.num_ghosts
    return np.bincount(space.dofmap.list[facets[:, 0]].ravel(), shares.ravel(), size).astype(float)


def _harmonic_correction(operator: Operator, wet: Array, stiffness: Array) -> Array:
    """Return φ_h + L, which is zero on the surface and beyond."""
    matrix = operator.matrix(Coefficients(solute=1.0, solvent=1.0))
    owned = operator.space.dofmap.index_map.size_local
    matrix.zeroRowsColumnsLocal(np.flatnonzero(wet[:owned]).astype(np.int32))
    correction = solve_linear(matrix, summed(operator.space, np.where(wet, 0.0, stiffness)))[0]
    matrix.destroy()
    return np.where(wet, 0.0, correction.x.array)
