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

_HAT_SLOPES = np.vstack([-np.ones(3), np.eye(3)])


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
    corners = vertices.corners[dofs.cells]
    rows, local = np.nonzero((vertices.ids % stride == 0)[corners])
    _, first, stars = np.unique(corners[rows, local], return_index=True, return_inverse=True)

    element = dofs.space.element.basix_element
    kind = basix.QuadratureType.xiao_gimbutas
    reference, weights = map(
        np.asarray, basix.make_quadrature(basix.CellType.tetrahedron, element.degree + 1, kind)
    )
    nodes = problem.length * dofs.mesh.geometry.x[cell_nodes(dofs.mesh.geometry)[dofs.cells[rows]]]
    points, *tangents = (table @ nodes for table in tabulated(geometry_element(dofs.mesh), 1, reference))
    # Ghost values may be stale, so a vertex whose cells have one becomes NaN, and is left out.
    owned = dofs.space.dofmap.index_map.size_local * dofs.space.dofmap.index_map_bs
    nodal = values[dofs.dofs[rows]]
    nodal[(dofs.dofs[rows] >= owned) | np.isinf(nodal)] = np.nan
    u, *slopes = nodal @ tabulated(element, 1, reference).transpose(0, 2, 1)
    # The gradients (3, cells, points, 3) of the three reference coordinates are the inverse Jacobian's rows.
    inverse = np.array([np.cross(tangents[k - 2], tangents[k - 1]) for k in range(3)])
    determinant = _dot(inverse[0], tangents[0])
    inverse /= determinant[..., None]
    volumes = weights * np.abs(determinant)
    gradient = np.einsum("kcq,kcqx->cqx", slopes, inverse)
    hat_gradient = np.einsum("ck,kcqx->cqx", _HAT_SLOPES[local], inverse)
    hat = np.column_stack([1 - reference.sum(axis=1), reference]).T[local]

    def integral(integrand: Floats) -> Floats:
        return _by_star(stars, np.einsum("cq,cq...->c...", volumes, integrand), len(first))

    ion_term = np.zeros_like(u)
    if region is not None:
        if problem.coulomb_sign("solvent"):
            u = u + problem.coulomb(points.reshape(-1, 3))[:, 0].reshape(u.shape)
        u = u - region.bulk_potential
        if region.ions and not callable(region.eps) and region.eps:
            ion_term = -POISSON / region.eps * problem.medium.ion_density(u)
    steepness = np.sqrt(_dot(hat_gradient, hat_gradient))
    norm = integral(steepness)
    volume = integral(np.ones_like(u))
    mean = integral(gradient) / volume[:, None]
    rest = gradient - mean[stars, None]
    table = StarIntegrals(
        stiffness=integral(_dot(rest, hat_gradient)) / norm,
        ions=integral(ion_term * hat) / norm,
        bending=integral(np.sqrt(_dot(rest, rest)) * steepness) / norm,
        slope=np.linalg.norm(mean, axis=1),
        potential=integral(u) / volume,
        height=volume / norm,
    )
    usable = (np.linalg.norm(integral(hat_gradient), axis=1) < OPEN_STAR * norm) & np.isfinite(
        table.stiffness
    )
    charges = problem.atoms.positions[problem.atoms.charges != 0]
    if region is None and problem.coulomb_sign("solute") and len(charges) and usable.any():
        reach = CLEARANCE * table.height
        usable &= nearest(charges, nodes[first, local[first]], float(reach.max()))[1] >= reach
    return StarIntegrals(*(column[usable] for column in table))


def _dot(first: Floats, second: Floats) -> Floats:
    return np.einsum("cqx,cqx->cq", first, second)


def _by_star(stars: Indices, terms: Floats, count: int) -> Floats:
    """Add up the cells' terms, (c,) or (c, 3), for each of `count` vertices."""
    sums = np.zeros((count, *terms.shape[1:]))
    np.add.at(sums, stars, terms)
    return sums
