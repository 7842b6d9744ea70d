"""The correction of the energy for the gap between the facets and the exact surface.

Moving the surface outward by δ changes the energy by −∮ f δ, with f the outward pressure.
"""

import numpy as np

from egr_fem.geometry.surface import Surface, depths
from egr_fem.model.field import dielectric_pressure
from egr_fem.model.medium import Medium
from egr_fem.model.regions import materials_of
from egr_fem.pbe.facet_quadrature import FacetRule
from egr_fem.pbe.potential import Potential
from egr_fem.runtime.arrays import Floats, Indices

WIDEST = 0.5
"""A gap counts up to this share of √(facet area). A wider one is a lost feature, not a small displacement."""


def gaps_at(rule: FacetRule, surface: Surface) -> Floats:
    """Return δ (f, q): how far the exact surface lies outside each point of the rule, Å."""
    limits = WIDEST * np.sqrt(rule.weights.sum(axis=1, keepdims=True))
    found = depths(surface, rule.points.reshape(-1, 3), float(limits.max(initial=0.0)))
    return np.clip(found.reshape(rule.weights.shape), -limits, limits)


def pressures(rule: FacetRule, outer: Indices, potential: Potential, medium: Medium, slope: Floats) -> Floats:
    """Return the outward pressure f (f, q), from the flux in the solute and the potential outside it.

    Args:
        rule: The quadrature rule on the molecular surface.
        outer: The tag (f,) of the region beyond each facet.
        potential: The solution.
        medium: The dielectrics and the salt.
        slope: The normal derivative ∂ₙφ_c (f, q).
    """
    materials = materials_of(medium)
    eps = materials.eps[outer, None]
    inner = rule.normal_part(rule.gradients(potential.space, potential.reaction)) + slope
    gradient = rule.gradients(potential.space, potential.total)
    gradient += (medium.eps_solute / eps * inner - rule.normal_part(gradient))[..., None] * rule.normals
    result = dielectric_pressure(
        gradient.reshape(-1, 3),
        rule.normals.reshape(-1, 3),
        medium,
        np.repeat(eps, inner.shape[1]),
    ).reshape(inner.shape)
    wet = materials.ions[outer]
    result[wet] -= medium.osmotic_excess(rule.values(potential.space, potential.total)[wet])
    return result
