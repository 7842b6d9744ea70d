"""How well a finite element function solves its region's equation, tested at a sample of the vertices.

For the hat function λ of a vertex inside a region, a solution has ∫ ∇u·∇λ + ∫ s(φ) λ = 0, where s is the ion
term −4πKρ/ε. A Galerkin solution meets that exactly on any mesh, however coarse. Nodal values of the exact
solution miss it by an interpolation error, whose sign varies from vertex to vertex.
"""

from typing import NamedTuple

import basix
import numpy as np

from egr_fem.geometry.bins import nearest
from egr_fem.geometry.facets import geometry_element, tabulated
from egr_fem.model.regions import Region
from egr_fem.model.units import POISSON
from egr_fem.recovery.halo import Vertices
from egr_fem.recovery.nodes import RegionDofs
from egr_fem.recovery.problem import Problem
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.compat import cell_nodes

OPEN_STAR = 1e-3
"""The cells at a vertex surround it if |∫ ∇λ| is less than this share of ∫ |∇λ|."""

CLEARANCE = 3.0
"""Where a function holds the singularity of a charge, vertices within this many cell heights are left out."""

_HAT_SLOPES = np.column_stack([-np.ones(3), np.eye(3)])
"""The gradients (3, 4) of the four hat functions on the reference cell."""


class StarIntegrals(NamedTuple):
    """Integrals over the cells around each of v vertices. All are (v,), and divided by ∫ |∇λ|.

    Attributes:
        stiffness: The term ∫ ∇u·∇λ.
        ions: The term ∫ s(φ) λ.
        bending: The integral ∫ |∇u − its mean| |∇λ|, which bounds the size of `stiffness`.
        slope: The size of the mean of ∇u.
        potential: The mean of φ minus the bulk potential.
        height: The cells' typical height in Å, which is their volume over ∫ |∇λ|.
    """

    stiffness: Floats
    ions: Floats
    bending: Floats
    slope: Floats
    potential: Floats
    height: Floats


def star_integrals(
    problem: Problem, region: Region | None, vertices: Vertices, dofs: RegionDofs, values: Floats, stride: int
) -> StarIntegrals:
    """Integrate around some of the vertices that a region's cells on this rank surround. Not collective.

    Args:
        problem: The model, and the meaning of the values.
        region: The region, whose permittivity must be a number, or None for the solute.
        vertices: The mesh's vertices.
        dofs: The region's cells and their DOFs.
        values: The values at this rank's DOFs, as `Problem.values` makes them.
        stride: One in so many vertices is taken.
    """
    corners = vertices.corners.take(dofs.cells, axis=0)
    # Each row from here on is one cell at one of the chosen vertices, and `stars` says which vertex.
    rows, local = np.divmod(np.flatnonzero((vertices.ids % stride == 0).take(corners)), 4)
    _, first, stars = np.unique(corners[rows, local], return_index=True, return_inverse=True)
    at = _at_quadrature_points(dofs, values, problem.length, rows, local)

    def integral(integrand: Floats | float) -> Floats:
        return np.bincount(stars, (at.volumes * integrand).sum(axis=0), len(first)).astype(float)

    potential = at.values
    ion_term: Floats | float = 0.0
    if region is not None:
        potential = potential - region.bulk_potential
        if problem.coulomb_sign("solvent"):
            potential += problem.coulomb(at.points.reshape(3, -1).T.copy())[:, 0].reshape(potential.shape)
        if region.ions and region.eps and not callable(region.eps):
            ion_term = -POISSON / region.eps * problem.medium.ion_density(potential)
    steepness = np.sqrt(_dot(at.hat_gradient, at.hat_gradient))
    norm = integral(steepness)
    volume = integral(1.0)
    mean = np.array([integral(component) for component in at.gradient]) / volume
    # Around an inner vertex ∫ ∇λ = 0, so taking off the mean gradient leaves the stiffness term as it is.
    rest = at.gradient - mean[:, None, stars]
    table = StarIntegrals(
        stiffness=integral(_dot(rest, at.hat_gradient)) / norm,
        ions=integral(ion_term * at.hat) / norm,
        bending=integral(np.sqrt(_dot(rest, rest)) * steepness) / norm,
        slope=np.linalg.norm(mean, axis=0),
        potential=integral(potential) / volume,
        height=volume / norm,
    )
    opening = np.linalg.norm([integral(component) for component in at.hat_gradient], axis=0)
    usable = (opening < OPEN_STAR * norm) & np.isfinite(table.stiffness)
    charges = problem.atoms.positions[problem.atoms.charges != 0]
    if region is None and problem.coulomb_sign("solute") and len(charges) and usable.any():
        nodes = cell_nodes(dofs.mesh.geometry)[dofs.cells[rows[first]], local[first]]
        reach = CLEARANCE * table.height
        usable &= (
            nearest(charges, problem.length * dofs.mesh.geometry.x[nodes], float(reach.max()))[1] >= reach
        )
    return StarIntegrals(*(column[usable] for column in table))


class _Integrands(NamedTuple):
    """The function u and a hat function λ at q quadrature points of c cells. Vectors are (3, q, c)."""

    points: Floats
    volumes: Floats
    values: Floats
    gradient: Floats
    hat: Floats
    hat_gradient: Floats


def _at_quadrature_points(
    dofs: RegionDofs, values: Floats, scale: float, rows: Indices, local: Indices
) -> _Integrands:
    """Evaluate u in the region's cells `rows` (c,), and the hat function of their vertices `local` (c,)."""
    element = dofs.space.element.basix_element
    rule = basix.make_quadrature(
        basix.CellType.tetrahedron, element.degree + 1, basix.QuadratureType.xiao_gimbutas
    )
    reference, weights = map(np.asarray, rule)
    geometry = dofs.mesh.geometry
    nodes = np.ascontiguousarray(scale * geometry.x[cell_nodes(geometry)[dofs.cells[rows]]].T)
    points, *tangents = (table @ nodes for table in tabulated(geometry_element(dofs.mesh), 1, reference))
    # Ghost values may be stale, so they become NaN, and the vertices whose cells have one are left out.
    owned = dofs.space.dofmap.index_map.size_local * dofs.space.dofmap.index_map_bs
    nodal = values[dofs.dofs[rows]]
    nodal[(dofs.dofs[rows] >= owned) | np.isinf(nodal)] = np.nan
    u, *slopes = tabulated(element, 1, reference) @ nodal.T
    # The gradient of each reference coordinate is a row of the inverse Jacobian.
    inverse = np.array([_cross(tangents[k - 2], tangents[k - 1]) for k in range(3)])
    determinant = _dot(inverse[0], tangents[0])
    inverse /= determinant
    return _Integrands(
        points=points,
        volumes=weights[:, None] * np.abs(determinant),
        values=u,
        gradient=np.einsum("kqc,kxqc->xqc", slopes, inverse),
        hat=np.column_stack([1 - reference.sum(axis=1), reference])[:, local],
        hat_gradient=np.einsum("kc,kxqc->xqc", _HAT_SLOPES[:, local].copy(), inverse),
    )


def _dot(a: Floats, b: Floats) -> Floats:
    return np.einsum("xqc,xqc->qc", a, b)


def _cross(a: Floats, b: Floats) -> list[Floats]:
    return [a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2] for k in range(3)]
