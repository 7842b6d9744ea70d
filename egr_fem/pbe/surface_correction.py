"""What the energy loses because the facets do not lie on the exact surface.

Moving the surface outward by δ changes the energy by −∮ f δ, with f the outward pressure.
"""

import numpy as np

from egr_fem.geometry.surface import Surface, depths
from egr_fem.model.field import dielectric_pressure
from egr_fem.model.medium import Medium
from egr_fem.pbe.facet_quadrature import FacetRule
from egr_fem.pbe.potential import Potential
from egr_fem.runtime.arrays import Floats

WIDEST = 0.5
"""Share of a facet's width, the root of its area. A wider gap is a lost feature, and no small move."""


def gaps_at(rule: FacetRule, surface: Surface) -> Floats:
    """Return δ (f, q): how far the exact surface lies outside each point of the rule, Å."""
    limits = WIDEST * np.sqrt(rule.weights.sum(axis=1, keepdims=True))
    found = depths(surface, rule.points.reshape(-1, 3), float(limits.max(initial=0.0)))
    return np.clip(found.reshape(rule.weights.shape), -limits, limits)


def pressures(rule: FacetRule, potential: Potential, medium: Medium, slope: Floats) -> Floats:
    """Return f (f, q), from the solute's flux and the solvent's trace; `slope` is ∂ₙφ_c."""
    inner = rule.normal_part(rule.gradients(potential.space, potential.reaction)) + slope
    gradient = rule.gradients(potential.space, potential.total)
    change = medium.eps_solute / medium.eps_solvent * inner - rule.normal_part(gradient)
    gradient += change[..., None] * rule.normals
    result = dielectric_pressure(gradient.reshape(-1, 3), rule.normals.reshape(-1, 3), medium).reshape(
        inner.shape
    )
    if not medium.stern:
        result -= medium.osmotic_excess(rule.values(potential.space, potential.total))
    return result
