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
from egr_fem.trajectories.frame import Job, Task

if TYPE_CHECKING:
    from egr_fem.solver.engine import Progress


class Tracker:
    """Collects the records of a run's frames. It holds the checkpoint's lock until it is closed.

    Args:
        task: What the user asked for.
        wanted: The jobs to be done.
        progress: A function that is called with a text such as "3 of 10 frames, 40 s left".

    Attributes:
        pending: The wanted jobs that the checkpoint does not hold.
        removable_checkpoint: The checkpoint's file, unless it holds jobs that this run does not use.
    """

    def __init__(self, task: Task, wanted: list[Job], progress: Progress | None) -> None:
        self._task = task
        self._progress = progress or (lambda _: None)
        self._averages = Averages()
        self._checkpoint = None
        self.removable_checkpoint: Path | None = None
        self.pending = wanted
        if task.checkpoint:
            # The scan is left out, so that a run with other mutants still finds the wild type's frames.
            options = (
                task.call,
                task.reading,
                task.partners,
                task.medium,
                Settings.from_options(**task.options),
            )
            files = [*input_files(task.topology, task.coordinates, task.reading), *task.parameters]
            self.removable_checkpoint = checkpoint_path(task.checkpoint, files, options)
            self._checkpoint = Checkpoint(self.removable_checkpoint)
        self._noun = "frames" if task.scan is None else "frames of the wild type and the mutants"
        self._total = len(wanted)
        self._done = 0
        self._started = time.perf_counter()

    def resume(self) -> None:
        """Take the finished jobs out of `pending`, if there is a checkpoint, and report how many they are."""
        if self._checkpoint:
            self.pending = self._lacking(self._checkpoint, self.pending)
        self._started = time.perf_counter()
        earlier = self._total - len(self.pending)
        origin = " from an earlier run" if earlier else ""
        self._progress(f"{earlier} of {self._total} {self._noun}{origin}")

    def add(self, record: Record) -> None:
        """Count a job's record, and write it to the checkpoint unless the job failed."""
        self._averages.add(record)
        if self._checkpoint and "failure" not in record:
            self._checkpoint.add(record)
        self._done += 1
        left = len(self.pending) - self._done
        seconds = left * (time.perf_counter() - self._started) / self._done
        outlook = f", {_duration(seconds)} left" if left else ""
        self._progress(f"{self._total - left} of {self._total} {self._noun}{outlook}")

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

    def _lacking(self, checkpoint: Checkpoint, wanted: list[Job]) -> list[Job]:
        """Add the checkpoint's records of the `wanted` jobs, and return the jobs that it lacks."""
        lacking = dict.fromkeys(wanted)
        for record in checkpoint.earlier():
            if (job := Job(record["frame"], record.get("mutant"))) in lacking:
                del lacking[job]
                self._averages.add(record)
            else:
                self._averages.add_shape(record)
                self.removable_checkpoint = None
        return list(lacking)


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
