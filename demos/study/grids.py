"""Recovery of the Coulomb field in water from its exact values on a Cartesian grid."""

import numpy as np

import egr_fem
from study.coulomb import coulomb_field
from study.excluded import ExcludedSurface
from study.tables import WORLD

WATER = egr_fem.Medium(eps_solvent=80.0)

SHELL = 0.05
"""Random points within this distance of the surface, in Å, are projected onto it to sample it evenly."""

ON_SURFACE = 1e-6
"""A node that lies less deep than this, in Å, counts as being in the solvent."""

REACH = 5
"""The nodes that a fit uses lie within this many grid steps of its target."""


class GridStudy:
    """Random target points on the solvent-excluded surface of the atoms, divided among the ranks.

    `draws` points are drawn in a box around the atoms, and those within `SHELL` of the surface are kept.
    """

    def __init__(self, atoms, draws):
        self.atoms = atoms
        self.surface = ExcludedSurface(atoms)
        reach = atoms.radii[:, None] + SHELL
        low = (atoms.positions - reach).min(axis=0)
        high = (atoms.positions + reach).max(axis=0)
        points = np.random.default_rng(0).uniform(low, high, (draws, 3))[WORLD.rank :: WORLD.size]
        points = points[np.abs(self.surface.depths(points)) < SHELL]
        self.targets, self.normals = self.surface.project(points)
        self.areas = np.full(len(points), np.prod(high - low) / draws / (2 * SHELL))

    def samples(self, h):
        """Return the solvent's nodes near the targets on a grid of spacing h, and the potential there."""
        cells = np.round(self.targets / h).astype(int)
        corner = cells.min(axis=0) - REACH
        near = np.zeros(cells.max(axis=0) + REACH + 1 - corner, bool)
        for step in np.ndindex((2 * REACH + 1,) * 3):
            near[tuple((cells - corner + step - REACH).T)] = True
        nodes = (np.argwhere(near) + corner) * h
        nodes = nodes[self.surface.depths(nodes) < ON_SURFACE]
        potential, _ = coulomb_field(nodes, self.atoms, WATER.eps_solvent)
        return nodes, potential

    def errors(self, samples, *, method, charges=None):
        """Fit the 35 samples nearest each target; return the errors of the potential and gradient."""
        field = egr_fem.recover_samples(
            samples,
            self.targets,
            self.normals,
            self.atoms,
            WATER,
            areas=self.areas,
            method=method,
            procedure="solvent",
            neighbors=35,
            charges=charges,
        )
        potential, gradient = coulomb_field(self.targets, self.atoms, WATER.eps_solvent)
        return field.error("potential", potential, WORLD), field.error("grad_solvent", gradient, WORLD)
