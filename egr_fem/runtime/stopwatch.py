"""The wall time, the CPU time and the peak memory of each stage of a run."""

from __future__ import annotations

import resource
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from mpi4py import MPI

_with_children_gb = 0.0
"""The most memory that this process and a child of it have held together."""

_children_seconds = 0.0
"""The CPU time of the children of this process."""


class Stopwatch:
    """Announces each stage, and notes its wall and CPU times and the peak memory at its end.

    Args:
        comm: The ranks that run the stages.
        progress: A function that is called with each stage's name as it starts.
    """

    def __init__(self, comm: MPI.Comm, progress: Callable[[str], None] | None) -> None:
        self._comm = comm
        self._progress = progress
        self._start = time.perf_counter()
        self._cpu_start = _cpu_seconds()
        self._readings: dict[str, tuple[float, float, float]] = {}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time a block as `name`. Collective, so that waiting is charged to the stage that causes it."""
        if self._progress:
            self._progress(name)
        start = time.perf_counter()
        cpu_start = _cpu_seconds()
        yield
        cpu = _cpu_seconds() - cpu_start
        self._comm.Barrier()
        earlier, earlier_cpu, _ = self._readings.get(name, (0.0, 0.0, 0.0))
        self._readings[name] = (earlier + time.perf_counter() - start, earlier_cpu + cpu, peak_memory_gb())

    def read(self) -> dict[str, dict[str, float]]:
        """Return the `seconds`, `cpu_seconds` and `memory_gb` that `Effort` describes. Collective."""
        total = (time.perf_counter() - self._start, _cpu_seconds() - self._cpu_start, peak_memory_gb())
        readings = self._readings | {"total": total}
        wall, cpu, memory = np.array(self._comm.allgather(list(readings.values()))).T
        columns = {
            "seconds": wall.max(axis=1),
            "cpu_seconds": cpu.max(axis=1),
            "memory_gb": memory.sum(axis=1),
        }
        return {name: dict(zip(readings, column.tolist(), strict=True)) for name, column in columns.items()}


def _cpu_seconds() -> float:
    """Return the CPU time of this process, including the children given to `count_child`."""
    return time.process_time() + _children_seconds


def peak_memory_gb() -> float:
    """Return this process's peak resident memory, including the children given to `count_child`."""
    return max(_own_peak_gb(), _with_children_gb)


def count_child(peak_bytes: int, seconds: float) -> None:
    """Count a running child's peak memory, and the CPU `seconds` that it has used since it was last counted.

    Its memory is added to this process's peak so far, but not to its later peaks.
    """
    global _with_children_gb, _children_seconds
    _with_children_gb = max(_with_children_gb, _own_peak_gb() + peak_bytes / 1e9)
    _children_seconds += seconds


def _own_peak_gb() -> float:
    # On Linux, `getrusage` also counts what the parent process held when it started this one.
    with suppress(OSError), open("/proc/self/status", "rb") as status:
        for line in status:
            if line.startswith(b"VmHWM:"):
                return 1024 * int(line.split()[1]) / 1e9
    # macOS counts in bytes, and other systems in units of 1024 bytes.
    units_per_gb = 1e9 if sys.platform == "darwin" else 1e9 / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / units_per_gb
