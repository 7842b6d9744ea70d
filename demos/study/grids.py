"""Recovery of the Coulomb field in water from its exact values on a Cartesian grid."""

import numpy as np

import egr_fem
from egr_fem.geometry.surface import depths, feet, molecular_surface
from egr_fem.model.coulomb import singular_field
from egr_fem.model.settings import MeshSettings
from study.tables import WORLD

WATER = egr_fem.Medium(eps_solvent=80.0)
SHELL = 0.05
"""Å. Random points this near the surface, projected onto it, sample it evenly."""


class GridStudy:
    """This rank's share of some points on the solvent-excluded surface of the atoms."""

    def __init__(self, atoms, draws):
        self.atoms, self.surface = atoms, molecular_surface(atoms, MeshSettings(probe=1.4))
        reach = atoms.radii[:, None] + SHELL
        low, high = (atoms.positions - reach).min(axis=0), (atoms.positions + reach).max(axis=0)
        points = np.random.default_rng(0).uniform(low, high, (draws, 3))[WORLD.rank :: WORLD.size].copy()
        points = points[np.abs(depths(self.surface, points, 2 * SHELL)) < SHELL]
        probes, self.normals, _ = feet(self.surface, points, 2 * SHELL)
        self.targets = probes - self.surface.probe * self.normals
        self.areas = np.full(len(points), np.prod(high - low) / draws / (2 * SHELL))

    def samples(self, h):
        """Return the solvent's nodes within five steps of a target, and the exact potential there."""
        cells = np.round(self.targets / h).astype(int)
        corner = cells.min(axis=0) - 5
        near = np.zeros(cells.max(axis=0) + 6 - corner, bool)
        for step in np.ndindex(11, 11, 11):
            near[tuple((cells - corner + step - 5).T)] = True
        nodes = np.ascontiguousarray(np.argwhere(near) + corner) * h
        nodes = nodes[depths(self.surface, nodes, h) < 1e-6]
        return nodes, singular_field(nodes, self.atoms, WATER.eps_solvent)[0]

    def errors(self, samples, **options):
        """Return the errors of the potential and of the gradient, from the 35 nearest nodes."""
        at = self.targets, self.normals, self.atoms, WATER
        field = egr_fem.recover_samples(
            samples, *at, areas=self.areas, procedure="solvent", neighbors=35, **options
        )
        potential, gradient = singular_field(self.targets, self.atoms, WATER.eps_solvent)
        return field.error("potential", potential, WORLD), field.error("grad_solvent", gradient, WORLD)
