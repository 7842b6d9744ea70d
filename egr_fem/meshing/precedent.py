"""Reuse of the meshing of one molecule for others that differ from it in a few places.

The surface and the volume are meshed in jobs, each of which depends only on what lies in or near a box that
is fixed in space. So a partner or a mutant of a complex can take the complex's results wherever they agree.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from egr_fem.runtime.lazy import LazyModule

if TYPE_CHECKING:
    from mpi4py import MPI

    from egr_fem.geometry.surface import Surface
    from egr_fem.meshing import jobs
    from egr_fem.meshing.surface.sizing import SizeField
    from egr_fem.runtime.arrays import Array, Floats
else:
    jobs = LazyModule("meshing.jobs")  # A precedent is made before an engine has started MPI.

AGREEMENT = 1e-7
"""Inputs agree if they differ by less than this. The radii's `JITTER` changes with the order of atoms."""


class Precedent:
    """The inputs and the results of the jobs of one mesh. Each rank holds those of its own jobs.

    Args:
        recording: Whether jobs are recorded. A precedent that has never recorded costs nothing.

    Attributes:
        recording: While this is true, each job replaces the earlier one that has the same key.
        reused: The number of this rank's jobs whose results were taken from the records.
    """

    def __init__(self, *, recording: bool = False) -> None:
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
        within: float = AGREEMENT,
    ) -> T:
        """Return the recorded result of a job if its inputs agree, and else do the work.

        Args:
            key: It names the job's step, its box and its options.
            inputs: It returns all arrays on which the result depends.
            work: It computes the result, which nobody may change afterwards.
            within: The largest difference between inputs that agree.
        """
        if not self.recording and key not in self._records:
            return work()
        arrays = inputs()
        if key in self._records and _agree(self._records[key][0], arrays, within):
            self.reused += 1
            recorded: T = self._records[key][1]
            return recorded
        result = work()
        if self.recording:
            self._records[key] = arrays, result
        return result


def _agree(first: Sequence[Array], second: Sequence[Array], within: float) -> bool:
    return all(
        a.shape == b.shape
        and (np.abs(a - b).max(initial=0) <= within if a.dtype.kind == "f" else (a == b).all())
        for a, b in zip(first, second, strict=True)
    )


def balls_near(surface: Surface, box: Floats, margin: float) -> Floats:
    """Return the rows (x, y, z, radius) of the balls that shape the surface within `margin` of a box."""
    near = _distances(surface.centers, box) < surface.radii + surface.probe + margin
    return np.column_stack([surface.centers[near], surface.radii[near]])


def cones_near(field: SizeField, box: Floats) -> Floats:
    """Return the rows (x, y, z, offset, slope) of the cones that lower a size field inside a box (2, 3)."""
    near = field.offsets + field.slopes * _distances(field.apexes, box) < field.ceiling
    return np.column_stack([field.apexes[near], field.offsets[near], field.slopes[near]])


def _distances(points: Floats, box: Floats) -> Floats:
    return np.linalg.norm(points - np.clip(points, box[0], box[1]), axis=1)
