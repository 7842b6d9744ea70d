"""The client of the child process that runs gmsh. It turns gmsh's crashes and endless loops into errors."""

import logging
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Mapping
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Self

import numpy as np

from egr_fem.runtime.errors import InputError, NumericalError
from egr_fem.runtime.network import NO_MEMORY_HOOKS
from egr_fem.runtime.releases import require_release
from egr_fem.runtime.scratch import using_scratch
from egr_fem.runtime.stopwatch import count_child

log = logging.getLogger(__name__)

TIMER_GRACE = 0.05
"""The timer's thread ends within this many seconds of killing gmsh. If it lives on, it has not fired."""

KEEP_HEAP = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**28)}
"""These settings make glibc keep the memory that one job frees for the next, which saves its page faults."""


class Gmsh:
    """A child process that runs gmsh. It is ended when the `with` block ends.

    Args:
        early: If true, the child starts at once and loads gmsh while we work; if not, at the first job.

    Attributes:
        process: The child, once it has started.
        signal_writer: A byte on this pipe tells the child that a job is ready; closing it ends the child.
    """

    def __init__(self, *, early: bool = True) -> None:
        self._running = False
        if early:
            self.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._running:
            self._stop()

    def run(self, task: str, job: Mapping[str, Any], seconds: float) -> Any:
        """Run a function of `server` or `server_files` in the child, and return its result.

        Args:
            task: The function's name: "fill", "read" or "write".
            job: The function's input.
            seconds: After this long, gmsh is killed and `NumericalError` is raised.
        """
        self.start()
        with using_scratch():
            self._job_file.seek(0)
            pickle.dump((task, job), self._job_file, pickle.HIGHEST_PROTOCOL)
            self._job_file.flush()
        self.signal_writer.write(b"!")
        answer, version, *costs = self._answer(seconds)
        count_child(*costs)
        if isinstance(answer, ImportError):
            raise InputError(
                f"cannot load gmsh ({answer}); install conda-forge's python-gmsh, or else gmsh with pip "
                "and, on Debian or Ubuntu, libglu1-mesa, libgl1, libxcursor1, libxft2 and libxinerama1"
            )
        require_release("gmsh", version)
        if isinstance(answer, Exception):
            self._stop()  # After an error, gmsh may refuse further work as "busy".
            raise NumericalError(f"gmsh: {answer}")
        return answer

    def _answer(self, seconds: float) -> Any:
        assert self.process.stdout
        deadline = threading.Timer(seconds, self.process.kill)
        deadline.start()
        try:
            return pickle.load(self.process.stdout)
        except (EOFError, pickle.UnpicklingError):
            deadline.join(TIMER_GRACE)
            late = not deadline.is_alive()
            code = self._stop()
            if late:
                raise NumericalError(f"gmsh did not finish in {seconds:.0f} s") from None
            cause = signal.strsignal(-code) if code < 0 else f"exit {code}"
            raise NumericalError(f"gmsh crashed ({cause})") from None
        finally:
            deadline.cancel()

    def start(self) -> None:
        """Start the child unless it is running, so that it loads gmsh while we work."""
        if self._running:
            return
        # These are files, since a pipe that is full would block its writer until the other side reads.
        with using_scratch():
            self._job_file = tempfile.TemporaryFile()  # noqa: SIM115
            self._stderr_file = tempfile.TemporaryFile()  # noqa: SIM115
        # We keep the reading end open too. Otherwise a write after the child's death would raise
        # SIGPIPE, which is fatal under PETSc's signal handler.
        reading, writing = os.pipe()
        self._signal_reader = os.fdopen(reading, "rb")
        self.signal_writer = os.fdopen(writing, "wb", buffering=0)
        job = self._job_file.fileno()
        script = Path(__file__).with_name("server.py")
        # conda's gmsh links to MPI, and so loads UCX, although it never uses it.
        # -P keeps the script's folder off the path, where our modules could hide others.
        # -S spares the child the work of finding the packages, since we tell it where they are.
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-S", script, str(job), *_package_folders()],
            pass_fds=[job],
            env=KEEP_HEAP | NO_MEMORY_HOOKS | os.environ,
            stdin=self._signal_reader,
            stdout=subprocess.PIPE,
            stderr=self._stderr_file,
        )
        self._running = True

    def _stop(self) -> int:
        self._running = False
        self.process.kill()
        for pipe in (self._signal_reader, self.signal_writer, self.process.stdout):
            if pipe:
                pipe.close()
        code = self.process.wait()
        self._stderr_file.seek(0)
        if text := self._stderr_file.read().decode(errors="replace").strip():
            log.debug("gmsh said: %s", text)
        self._stderr_file.close()
        with suppress(OSError):  # Closing tries again to write a job that did not fit on the disk.
            self._job_file.close()
        return code


def _package_folders() -> list[str]:
    """Return the folders from which we would import gmsh and NumPy."""
    gmsh = find_spec("gmsh")
    folders = [Path(np.__file__).parents[1]]
    if gmsh and gmsh.origin:
        folders.insert(0, Path(gmsh.origin).parents[1 if gmsh.submodule_search_locations else 0])
    return [str(folder) for folder in folders]
