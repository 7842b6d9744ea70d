"""Green's representation of the potential outside the solute, as the screened field of charges.

With G = e^(−κr)/(4πr) and the normal pointing into the solvent,

    φ(x) = ∮ (φ ∂ₙG − G ∂ₙφ) + ∫ G s,    s = κ²φ + 4πKρ/ε_s.

The first integral covers the molecular surface, cavities included. The source s is what the screening in G
gets wrong: it is κ²φ in a region without ions, the excess of nonlinear ions, and zero for linear ones.
The solution's errors average out in the integrals, and the coarse outer cells hardly enter.
"""

from mpi4py import MPI

import numpy as np

from egr_fem.geometry.bins import sort_into_bins, within
from egr_fem.geometry.facets import (
    facet_corners,
    facet_points,
    facet_shapes,
    geometry_element,
    tabulated,
    triangle_rule,
)
from egr_fem.model.atoms import Atoms
from egr_fem.model.medium import Medium
from egr_fem.model.mesh import SOLUTE, Domain
from egr_fem.model.regions import materials_of
from egr_fem.model.units import POISSON
from egr_fem.pbe.operator import volume_rule
from egr_fem.pbe.potential import Potential
from egr_fem.recovery.fitter import Recovered
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.compat import cell_nodes
from egr_fem.runtime.jit.decorators import kernel
from egr_fem.summation.coulomb import singular_field
from egr_fem.summation.screened import Charges

FACET_DEGREE = 4
"""The degree of the quadrature rule on each facet, which then has six points."""

DIPOLE_LENGTH = 0.01
"""Two charges this many times √(area of their point) apart stand for a dipole. The error is its square."""

CLOUD_RADIUS = 2.5
"""The charge at a cell's quadrature point is smeared over a ball of this many mean spacings in radius.

Smaller balls make the field ripple, and larger ones blur it."""


def surface_charges(
    domain: Domain, field: Potential, recovered: Recovered, atoms: Atoms, medium: Medium
) -> Charges:
    """Return a pair of charges for each quadrature point, which holds its single and its double layer.

    They are those of this rank's facets. Collective.
    """
    facets = domain.interface_facets
    reference, weights = triangle_rule(FACET_DEGREE)
    points, normals, areas = _quadrature(domain)
    nodal = field.total[field.space.dofmap.list[facets[:, 0]]]
    potential = np.einsum("fqd,fd->fq", facet_shapes(field.space, facets, reference), nodal).ravel()
    rows = np.repeat(np.arange(len(facets)), len(weights))
    # On a rough surface the solute's fit gives the better flux.
    gradient = recovered.near(rows, points, False)[1] + singular_field(points, atoms, medium.eps_solute)[1]
    slope = medium.eps_solute / medium.eps_solvent * np.einsum("nx,nx->n", gradient, normals)
    # Gauss's law gives the whole flux. Any error in it would outlast a neutral molecule's field.
    flux, area = domain.mesh.comm.allreduce(np.array([slope @ areas, areas.sum()]))
    slope -= (flux + POISSON * atoms.charges.sum() / medium.eps_solvent) / area
    return _layers(points, normals, areas, potential, slope)


def unit_layer(domain: Domain) -> Charges:
    """Return the double layer of φ = 1 on this rank's facets.

    Without screening, the whole layer has no field in the solvent. So its sum is the quadrature's error.
    """
    points, normals, areas = _quadrature(domain)
    return _layers(points, normals, areas, np.ones(len(areas)), np.zeros(len(areas)))


def _quadrature(domain: Domain) -> tuple[Floats, Floats, Floats]:
    """Return the points (n, 3), normals (n, 3) and areas (n,) of the rule on this rank's facets."""
    reference, weights = triangle_rule(FACET_DEGREE)
    at = facet_points(domain.mesh, domain.interface_facets, reference)
    return at.points.reshape(-1, 3), at.normals.reshape(-1, 3), (at.measure * weights).ravel()


def _layers(points: Floats, normals: Floats, areas: Floats, potential: Floats, slope: Floats) -> Charges:
    """Return the charges for φ and ∂ₙφ at the points of a rule."""
    lengths = DIPOLE_LENGTH * np.sqrt(areas)
    offsets = lengths[:, None] / 2 * normals
    single = -slope * areas / (8 * np.pi)
    double = potential * areas / (4 * np.pi * lengths)
    return Charges(
        np.vstack([points + offsets, points - offsets]),
        np.concatenate([single + double, single - double]),
        np.zeros(2 * len(points)),
    )


def volume_charges(domain: Domain, field: Potential, medium: Medium, *, coarse: bool) -> Charges:
    """Return a cloud for each quadrature point of this rank's cells that have a source.

    Nonlinear ions may cancel most of the molecule's charge. What is left is accurate only if `field` is
    the finite element solution, which conserves charge under the solver's rule; the p-corrected one does not.
    `coarse` gathers a cell's clouds into four with the same charge and dipole. That serves the potential,
    but their grain would show in the gradient.
    """
    has_ions = materials_of(medium).ions[domain.regions]
    has_source = (domain.regions != SOLUTE) & (~has_ions | medium.nonlinear)
    cells = np.flatnonzero(has_source & (medium.kappa > 0))
    element = field.space.element.basix_element
    reference, weights = volume_rule(2 * element.degree + 1)
    shapes = geometry_element(domain.mesh)
    nodes = domain.mesh.geometry.x[cell_nodes(domain.mesh.geometry)[cells]]
    first, second, third = (table @ nodes for table in tabulated(shapes, 1, reference)[1:])
    volumes = weights * np.abs(np.einsum("cqx,cqx->cq", np.cross(first, second), third))
    potential = field.total[field.space.dofmap.list[cells]] @ tabulated(element, 0, reference)[0].T
    source = medium.kappa**2 * potential
    ionic = has_ions[cells]
    source[ionic] += POISSON / medium.eps_solvent * medium.ion_density(potential[ionic])
    strengths = source * volumes / (4 * np.pi)
    if coarse:
        four = volume_rule(2)[0]
        strengths = strengths @ _linear_terms(reference) @ np.linalg.inv(_linear_terms(four))
        reference = four
    points = tabulated(shapes, 0, reference)[0] @ nodes
    radii = CLOUD_RADIUS * np.cbrt(volumes.sum(axis=1) / len(reference))
    return Charges(points.reshape(-1, 3), strengths.ravel(), np.repeat(radii, len(reference)))


def _linear_terms(points: Floats) -> Floats:
    """Return 1, x, y and z (n, 4) at (n, 3) points."""
    return np.column_stack([np.ones(len(points)), points])


def clearances(domain: Domain, points: Floats, most: float) -> Floats:
    """Return how far (n, 3) points lie from the surface's quadrature points, up to `most`. Collective.

    The unit is the longest edge of each one's facet, and the result is continuous in the point.
    """
    facets = domain.interface_facets
    corners = facet_corners(domain.mesh, facets)
    edges = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    sites = facet_points(domain.mesh, facets, triangle_rule(FACET_DEGREE)[0]).points
    least = _least_ratios(np.ascontiguousarray(sites), edges, points, most)
    domain.mesh.comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
    return least


@kernel
def _least_ratios(sites: Floats, edges: Floats, points: Floats, most: float) -> Floats:
    """Return for each point the least |point − site| / edge, over `sites` (f, q, 3) and `edges` (f,)."""
    least = np.full(len(points), most)
    if not len(edges):
        return least
    bins = sort_into_bins(points, float(edges.max()))
    found = np.empty(len(points), np.int64)
    for f in range(len(edges)):
        for q in range(sites.shape[1]):
            x = sites[f, q, 0]
            y = sites[f, q, 1]
            z = sites[f, q, 2]
            for p in found[: within(bins, x, y, z, most * edges[f], found)]:
                distance = np.sqrt(
                    (points[p, 0] - x) ** 2 + (points[p, 1] - y) ** 2 + (points[p, 2] - z) ** 2
                )
                least[p] = min(least[p], distance / edges[f])
    return least
