"""The correction of the energy for the gap between the facets and the exact surface.

Moving the surface outward by δ changes the energy by −∮ f δ, with f the outward pressure. That covers the
parts of the exact surface that have facets near them. For crevices that the mesh has closed there is no
correction, but `closed_crevices` measures them for the error estimate.
"""

from mpi4py import MPI

import numpy as np

from egr_fem.geometry.bins import nearest
from egr_fem.geometry.facets import typical_edges
from egr_fem.geometry.surface import Surface, depths
from egr_fem.model.crevices import SMALL_PROBE
from egr_fem.model.field import dielectric_pressure
from egr_fem.model.medium import Medium
from egr_fem.model.regions import materials_of
from egr_fem.pbe.facet_quadrature import FacetRule
from egr_fem.pbe.potential import Potential
from egr_fem.runtime.arrays import Floats, Indices

WIDEST = 0.5
"""A gap is capped at this multiple of √(facet area), since the formula holds only for small displacements."""

RESOLVED_DEPTH = 0.2
"""A crease that lies within this many edge lengths of a facet's quadrature point counts as meshed."""

CREVICE_WIDTH = 0.3
"""The depth of a closed crevice counts up to this many Å, since a deeper one is longer but no wider."""

SEARCHES = (0.7, 3.0)
"""The distances in Å within which facets are sought in turn. The first is fast, and serves most creases."""


def gaps_at(rule: FacetRule, surface: Surface) -> Floats:
    """Return the distance δ (f, q) by which the exact surface lies outside each point of the rule, in Å."""
    limits = WIDEST * np.sqrt(rule.weights.sum(axis=1, keepdims=True))
    found = depths(surface, rule.points.reshape(-1, 3), float(limits.max(initial=0.0)))
    return np.clip(found.reshape(rule.weights.shape), -limits, limits)


def pressures(rule: FacetRule, outer: Indices, potential: Potential, medium: Medium, slope: Floats) -> Floats:
    """Return the outward pressure (f, q) at the points of the rule, in kcal/(mol Å³).

    It is computed from the flux in the solute and the tangential gradient of the potential.

    Args:
        rule: The quadrature rule on the molecular surface.
        outer: The tag (f,) of the region beyond each facet.
        potential: The solution.
        medium: The dielectrics and the salt.
        slope: The normal derivative ∂ₙφ_c (f, q), in kcal/(mol e Å).
    """
    materials = materials_of(medium)
    eps = materials.eps[outer, None]
    inner = rule.normal_part(rule.jets(potential.space, potential.reaction)[..., 1:]) + slope
    outside = rule.jets(potential.space, potential.total)
    gradient = (medium.eps_solute / eps * inner - rule.normal_part(outside[..., 1:]))[
        ..., None
    ] * rule.normals
    gradient += outside[..., 1:]
    result = dielectric_pressure(
        gradient.reshape(-1, 3),
        rule.normals.reshape(-1, 3),
        medium,
        np.repeat(eps, inner.shape[1]),
    ).reshape(inner.shape)
    has_ions = materials.ions[outer]
    result[has_ions] -= medium.osmotic_excess(outside[has_ions, :, 0])
    return result


def closed_crevices(rule: FacetRule, surface: Surface, pressure: Floats, comm: MPI.Comm) -> float:
    """Return a measure, in kcal/(mol Å), of the solvent that the mesh has as solute. Collective.

    Every crevice and void is lined by arcs, along which the probe touches two atoms. If a probe there
    reaches a depth d into the mesh's solute, the mesh has closed that crevice. The measure is ∫ |f| d along
    all arcs, where f is the pressure on the nearest facet. It is zero for a probe of `SMALL_PROBE` or more.

    Args:
        rule: The quadrature rule on this rank's part of the molecular surface.
        surface: The exact molecular surface.
        pressure: The pressure (f, q) at the points of the rule, in kcal/(mol Å³).
        comm: The ranks that share the mesh.
    """
    if surface.probe >= SMALL_PROBE:
        return 0.0
    circles, ends, _ = surface.arcs
    probes = circles[:, :3] + circles[:, 6:] * ends[:, 6:]
    lengths = 2 * circles[:, 6] * np.arctan2(surface.frames[:, 11], surface.frames[:, 10])
    points = rule.points.reshape(-1, 3)
    found, distances = _nearest_points(points, probes, comm)
    own = np.flatnonzero(found >= 0)
    facets = found[own] // rule.weights.shape[1]
    areas = rule.weights[facets].sum(axis=1)
    mean_pressure = (np.abs(pressure[facets]) * rule.weights[facets]).sum(axis=1) / areas
    heights = np.einsum("nx,nx->n", probes[own] - points[found[own]], rule.normals.reshape(-1, 3)[found[own]])
    depth = surface.probe - np.copysign(distances[own], heights) - RESOLVED_DEPTH * typical_edges(areas)
    terms = np.zeros(len(probes))
    terms[own] = lengths[own] * mean_pressure * np.clip(depth, 0, CREVICE_WIDTH)
    comm.Allreduce(MPI.IN_PLACE, terms, MPI.MAX)  # An arc counts once even if two ranks are equally near.
    return float(terms.sum())


def _nearest_points(points: Floats, targets: Floats, comm: MPI.Comm) -> tuple[Indices, Floats]:
    """Return the nearest of all ranks' `points` to each target, and its distance. Collective.

    The index is −1 if that point is on another rank, or if none lies within the last of `SEARCHES`.
    """
    found = np.full(len(targets), -1)
    distances = np.full(len(targets), np.inf)
    for reach in SEARCHES:
        missing = np.flatnonzero(np.isinf(distances))
        rows, own = nearest(points, targets[missing], reach)
        least = own.copy()
        comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
        found[missing] = np.where(own == least, rows, -1)
        distances[missing] = least
    return found, distances
