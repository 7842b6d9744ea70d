"""A plain NumPy model of the solvent-excluded surface of a few atoms, for the demos on Cartesian grids."""

from itertools import combinations

import numpy as np
from scipy.linalg import null_space
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

PROBE = 1.4
"""The radius of the solvent probe, in Å."""

ARC_STEP = 0.004
"""The probe's path along two atoms is sampled at this spacing, in Å, far below that of any grid."""

ROUNDING = 1e-9
"""A probe that only touches an atom may seem to overlap it by this rounding error, in Å."""

BATCH = 50_000
"""Points are handled this many at a time, which bounds the size of their tables of distances."""


class ExcludedSurface:
    """The solvent-excluded surface of some atoms.

    The probe's centre can be anywhere outside the atoms' balls, inflated by its radius. The solvent is the
    space that the probe can cover.
    """

    def __init__(self, atoms):
        self._centers = atoms.positions
        self._radii = atoms.radii + PROBE
        arcs = [self._arc(*pair) for pair in combinations(range(len(atoms)), 2)]
        self._arcs = KDTree(np.vstack([np.empty((0, 3)), *arcs]))

    def depths(self, points):
        """Return the depths (n,) of `points` (n, 3) below the surface in Å, negative in the solvent."""
        batches = np.split(points, range(BATCH, len(points), BATCH))
        return np.concatenate([self._nearest_probes(batch)[1] for batch in batches]) - PROBE

    def project(self, points):
        """Project `points` (n, 3) that lie near the surface onto it; return them and the normals."""
        probes, distances = self._nearest_probes(points)
        normals = (probes - points) / distances[:, None]
        return probes - PROBE * normals, normals

    def _nearest_probes(self, points):
        """Return the nearest centre of a probe that touches the atoms, and the signed distance to it."""
        inside = self._radii - cdist(points, self._centers)
        ball = inside.argmax(axis=1)
        distances = inside.max(axis=1)
        offsets = points - self._centers[ball]
        offsets[~offsets.any(axis=1)] = 1.0  # From an atom's centre, any direction will do.
        directions = offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
        probes = points + distances[:, None] * directions
        blocked = self._blocked(probes)
        distances[blocked], nearest = self._arcs.query(points[blocked])
        probes[blocked] = self._arcs.data[nearest]
        return probes, distances

    def _arc(self, first, second):
        """Return sampled centres (n, 3) of a probe that touches two atoms and overlaps no other."""
        axis = self._centers[second] - self._centers[first]
        length = np.linalg.norm(axis)
        along = (length**2 + self._radii[first] ** 2 - self._radii[second] ** 2) / (2 * length)
        if abs(along) >= self._radii[first]:
            return np.empty((0, 3))
        radius = np.sqrt(self._radii[first] ** 2 - along**2)
        angles = np.arange(0, 2 * np.pi, ARC_STEP / radius)
        ring = np.column_stack([np.cos(angles), np.sin(angles)]) @ null_space(axis[None]).T
        probes = self._centers[first] + along / length * axis + radius * ring
        return probes[~self._blocked(probes)]

    def _blocked(self, probes):
        """Return whether a probe at each of these centres would overlap an atom."""
        return (cdist(probes, self._centers) < self._radii - ROUNDING).any(axis=1)
