"""Rank 0's bookkeeping for a trajectory: the running sums, the checkpoint, and the reports of progress."""

from __future__ import annotations

import time
from pathlib import Path
from typing import TYPE_CHECKING

from egr_fem.io.results.checkpoint import Checkpoint, Record, checkpoint_path
from egr_fem.io.trajectory import Snapshot, input_files
from egr_fem.model.series import Series
from egr_fem.model.settings import Settings
from egr_fem.runtime.errors import InputError
from egr_fem.trajectories.averages import Averages
from egr_fem.trajectories.frame import Task

if TYPE_CHECKING:
    from egr_fem.solver.engine import Progress


class Tracker:
    """Collects the records of a run's frames, starting with those in its checkpoint.

    Args:
        task: What the user asked for.
        wanted: The frames to be solved.
        progress: Is called with words for the frames that are done, and for the time that is left.

    Attributes:
        pending: The wanted frames that the checkpoint does not hold.
        removable_checkpoint: The checkpoint's file, unless it holds frames that this run does not use.
    """

    def __init__(self, task: Task, wanted: list[int], progress: Progress | None) -> None:
        self._task = task
        self._progress = progress or (lambda _: None)
        self._averages = Averages()
        self._checkpoint = None
        self.removable_checkpoint: Path | None = None
        if task.checkpoint:
            options = task.reading, task.partners, task.medium, Settings.from_options(**task.options)
            files = input_files(task.topology, task.coordinates, task.reading)
            self.removable_checkpoint = checkpoint_path(task.checkpoint, files, options)
            self._checkpoint = Checkpoint(self.removable_checkpoint)
            self._resume(self._checkpoint, wanted)
        self.pending = [frame for frame in wanted if frame not in self._averages.rows]
        self._total = len(wanted)
        self._done = 0
        self._started = time.perf_counter()
        earlier = len(self._averages.rows)
        origin = " from an earlier run" if earlier else ""
        self._progress(f"{earlier} of {self._total} frames{origin}")

    def add(self, record: Record) -> None:
        """Count a frame's record, and write it to the checkpoint if the frame was solved."""
        self._averages.add(record)
        if self._checkpoint and "failure" not in record:
            self._checkpoint.add(record)
        self._done += 1
        left = len(self.pending) - self._done
        seconds = left * (time.perf_counter() - self._started) / self._done
        outlook = f", {_duration(seconds)} left" if left else ""
        self._progress(f"{self._total - left} of {self._total} frames{outlook}")

    def series(self, reference: Snapshot, settings: Settings) -> Series:
        """Return the series of the solved frames, with the atoms of `reference`. Refuse if there are none."""
        if not self._averages.rows:
            frame, cause = min(self._averages.failures.items())
            raise InputError(f"no frame could be solved; in frame {frame}, {cause}")
        return self._averages.series(reference.atoms, reference.first, self._task.medium, settings)

    def close(self) -> None:
        """Close the checkpoint."""
        if self._checkpoint:
            self._checkpoint.close()

    def _resume(self, checkpoint: Checkpoint, wanted: list[int]) -> None:
        chosen = set(wanted)
        for record in checkpoint.earlier():
            if record["frame"] in chosen:
                chosen.remove(record["frame"])
                self._averages.add(record)
            else:
                self._averages.add_shape(record)
                self.removable_checkpoint = None


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
