"""What a membrane adds to a result: the slab's water, the share of a voltage, and the force at its rims."""

import numpy as np

from egr_fem.analysis.crease_forces import LEVELLED, line_force_factors
from egr_fem.geometry.bins import nearest
from egr_fem.geometry.facets import facet_corners, tabulated, typical_edges
from egr_fem.geometry.mapping import centroids
from egr_fem.model.atoms import Atoms
from egr_fem.model.medium import Medium
from egr_fem.model.mesh import MEMBRANE, MOLECULAR_SURFACE, SOLUTE, Domain
from egr_fem.model.quadrature import Quadrature
from egr_fem.model.result import MembraneTerms
from egr_fem.model.units import MILLIVOLT
from egr_fem.pbe import matrix_free
from egr_fem.pbe.operator import stiffness_rule
from egr_fem.pbe.potential import Solution
from egr_fem.recovery.vertex_fits import find_in
from egr_fem.runtime.arrays import Floats

RIM_REACH = 1.2
"""A point within one edge length of a rim lies within this many of one of its vertices."""


def membrane_terms(domain: Domain, solution: Solution, atoms: Atoms, medium: Medium) -> MembraneTerms | None:
    """Return the terms of the medium's membrane, if it has one. Collective."""
    if medium.membrane is None:
        return None
    space = solution.potential.space
    share = solution.voltage_share
    comm = domain.mesh.comm
    low, high = medium.membrane.faces
    heights = centroids(domain.mesh)[:, 2]
    wet = np.flatnonzero((low < heights) & (heights < high) & ~np.isin(domain.regions, (SOLUTE, MEMBRANE)))
    volumes = matrix_free.point_volumes(matrix_free.cells_of(space, *stiffness_rule(2)), wet)
    water = comm.allreduce(float(volumes.sum()))
    if share is None:
        return MembraneTerms(water)
    located = find_in(domain.mesh, np.arange(len(heights)), atoms.positions, np.ones(len(atoms), bool))
    shapes = tabulated(space.element.basix_element, 0, located.weights[:, 1:])[0]
    fractions = np.zeros(len(atoms))
    fractions[located.rows] = np.einsum("nd,nd->n", shapes, share[space.dofmap.list[located.cells]])
    fractions = comm.allreduce(fractions)
    energy = MILLIVOLT * medium.membrane.voltage * float(atoms.charges @ fractions)
    return MembraneTerms(water, np.where(located.found, fractions, np.nan), energy)


def with_rim_force(table: Floats, domain: Domain, medium: Medium) -> Floats:
    """Return a `Quadrature.table` whose pressure includes the line force at the slab's rims. Collective.

    A rim is a line in which a face of the slab meets the molecular surface. The water there fills a wedge
    between two weak dielectrics, and the mesh misses a part of its singular pressure, as in a crease.
    """
    assert medium.membrane
    facets = domain.interfaces[MOLECULAR_SURFACE]
    in_lipid = facets.outer == MEMBRANE
    corners = facet_corners(domain.mesh, facets.pairs[in_lipid]).reshape(-1, 3)
    rim = np.vstack(domain.mesh.comm.allgather(corners[np.isin(corners[:, 2], medium.membrane.faces)]))
    contrast = max(medium.eps_solute, medium.membrane.eps) / medium.eps_solvent
    if not len(rim) or not len(table) or contrast >= 1:
        return table
    rule = Quadrature.from_table(table)
    count = len(rule.areas) // len(table)
    edges = np.repeat(typical_edges(rule.areas.reshape(-1, count).sum(axis=1)), count)
    rows, distances = nearest(rim, rule.points, RIM_REACH * float(edges.max()))
    near = np.repeat(~in_lipid, count) & (distances < RIM_REACH * edges)
    levels = rim[rows[near], 2]
    upward = np.where(levels == medium.membrane.faces[1], 1, -1) * rule.normals[near, 2]
    openings = np.pi / 2 + np.arcsin(np.clip(upward, -1, 1))
    along_surface = np.abs(rule.points[near, 2] - levels) / np.maximum(np.sin(openings), np.finfo(float).tiny)
    gaps = np.minimum(np.minimum(along_surface, distances[near]) / edges[near], 1)
    pressure = rule.dielectric_pressure.copy()
    pressure[near] *= line_force_factors(gaps, openings, contrast, LEVELLED)
    return rule._replace(dielectric_pressure=pressure).table(count)
