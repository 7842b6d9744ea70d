"""Rank 0's account of the frames: their sums, their journal, and the progress."""

from __future__ import annotations

import time
from pathlib import Path
from typing import TYPE_CHECKING

from egr_fem.io.results.checkpoint import Journal, journal_path
from egr_fem.io.trajectory import Snapshot
from egr_fem.model.series import Series
from egr_fem.model.settings import Settings
from egr_fem.runtime.errors import InputError
from egr_fem.trajectories.averages import Record, Tally
from egr_fem.trajectories.frame import Task

if TYPE_CHECKING:
    from egr_fem.solver.solver import Progress


class Ledger:
    """Counts the `wanted` frames, starting with those in the journal; the others are `pending`."""

    def __init__(self, task: Task, wanted: list[int], progress: Progress | None) -> None:
        self._task = task
        self._progress = progress or (lambda _: None)
        self._tally = Tally()
        self._journal = None
        self.spent_journal: Path | None = None
        if task.checkpoint:
            options = task.reading, task.partners, task.medium, Settings.from_options(**task.options)
            self.spent_journal = journal_path(task.checkpoint, (task.topology, *task.coordinates), options)
            self._journal = Journal(self.spent_journal)
            self._resume(self._journal, wanted)
        self.pending = [frame for frame in wanted if frame not in self._tally.rows]
        self._total = len(wanted)
        self._done = 0
        self._started = time.perf_counter()
        earlier = len(self._tally.rows)
        origin = " from an earlier run" if earlier else ""
        self._progress(f"{earlier} of {self._total} frames{origin}")

    def add(self, record: Record) -> None:
        """Count a frame, and keep it if it was solved."""
        self._tally.add(record)
        if self._journal and "failure" not in record:
            self._journal.add(record)
        self._done += 1
        left = len(self.pending) - self._done
        seconds = left * (time.perf_counter() - self._started) / self._done
        outlook = f", {_duration(seconds)} left" if left else ""
        self._progress(f"{self._total - left} of {self._total} frames{outlook}")

    def series(self, reference: Snapshot, settings: Settings) -> Series:
        """Return the frames so far, unless all have failed."""
        if not self._tally.rows:
            frame, cause = min(self._tally.failures.items())
            raise InputError(f"no frame could be solved; in frame {frame}, {cause}")
        return self._tally.series(reference.atoms, reference.first, self._task.medium, settings)

    def close(self) -> None:
        """Let go of the journal."""
        if self._journal:
            self._journal.close()

    def _resume(self, journal: Journal, wanted: list[int]) -> None:
        chosen = set(wanted)
        for record in journal.earlier():
            if record["frame"] in chosen:
                chosen.remove(record["frame"])
                self._tally.add(record)
            else:
                self._tally.add_shape(record)
                self.spent_journal = None  # It holds work that these results will not.


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
