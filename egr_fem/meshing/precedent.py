"""Reuse of the meshing of one molecule for others that differ from it in a few places.

The surface and the volume are meshed in jobs, each of which depends only on what lies in or near a box that
is fixed in space. So a partner or a mutant of a complex can take the complex's results wherever they agree.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from egr_fem.geometry.bins import gaps_from_box
from egr_fem.runtime.lazy import LazyModule

if TYPE_CHECKING:
    from mpi4py import MPI

    from egr_fem.geometry.surface import Surface
    from egr_fem.meshing import jobs
    from egr_fem.meshing.gmsh.client import Gmsh
    from egr_fem.meshing.surface.sizing import SizeField
    from egr_fem.runtime.arrays import Array, Floats
else:
    jobs = LazyModule("meshing.jobs")  # A precedent is made before an engine has started MPI.


class Precedent:
    """The inputs and the results of the jobs of one mesh. Each rank holds those of its own jobs.

    Args:
        recording: Whether jobs are recorded. A precedent that has never recorded costs nothing.
        gmsh: A gmsh process for all meshes that get this precedent, so that they need not start their own.

    Attributes:
        gmsh: The shared gmsh process, or None. Whoever made it also ends it.
        recording: While this is true, each job replaces the earlier one that has the same key.
        reused: The number of this rank's jobs whose results were taken from the records.
    """

    def __init__(self, *, recording: bool = False, gmsh: Gmsh | None = None) -> None:
        self.gmsh = gmsh
        self.recording = recording
        self.reused = 0
        self._owners: dict[Hashable, int] = {}
        self._records: dict[Hashable, tuple[Sequence[Array], Any]] = {}

    def deal(self, comm: MPI.Comm, keys: Sequence[Hashable], costs: Sequence[float]) -> jobs.Jobs:
        """Deal out jobs, so that each goes to the rank that holds the record of its key. Collective."""
        dealt = jobs.Jobs(comm, costs, [self._owners.get(key) for key in keys])
        if self.recording:
            self._owners.update(zip(keys, dealt.owners, strict=True))
        return dealt

    def result[T](
        self,
        key: Hashable,
        inputs: Callable[[], Sequence[Array]],
        work: Callable[[], T],
    ) -> T:
        """Return the recorded result of a job if its inputs are the same, and else do the work.

        They must be equal to the last bit, so that a mesh never depends on which others came before it.

        Args:
            key: It names the job's step, its box and its options.
            inputs: It returns all arrays on which the result depends.
            work: It computes the result, which nobody may change afterwards.
        """
        if not self.recording and key not in self._records:
            return work()
        arrays = inputs()
        if key in self._records and all(map(np.array_equal, self._records[key][0], arrays)):
            self.reused += 1
            recorded: T = self._records[key][1]
            return recorded
        result = work()
        if self.recording:
            self._records[key] = arrays, result
        return result


def balls_near(surface: Surface, box: Floats, margin: float) -> Floats:
    """Return the rows (x, y, z, radius) of the balls that shape the surface within `margin` of a box."""
    gaps = gaps_from_box(surface.centers, np.arange(len(surface.radii)), box)
    near = np.flatnonzero(gaps < surface.radii + (surface.probe + margin))
    return np.column_stack([surface.centers.take(near, axis=0), surface.radii[near]])


def cones_near(field: SizeField, box: Floats) -> Floats:
    """Return the rows (x, y, z, offset, slope) of the cones that lower a size field inside a box (2, 3)."""
    gaps = gaps_from_box(field.apexes, np.arange(len(field.slopes)), box)
    near = np.flatnonzero(field.offsets + field.slopes * gaps < field.ceiling)
    return np.column_stack([field.apexes.take(near, axis=0), field.offsets[near], field.slopes[near]])
