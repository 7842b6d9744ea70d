"""Our end of the process that runs gmsh, which turns its crashes and endless loops into errors."""

import logging
import os
import pickle
import select
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Self

import numpy as np

from egr_fem.meshing.volume.spare_time import Beside
from egr_fem.runtime.errors import InputError, NumericalError
from egr_fem.runtime.stopwatch import count_child

log = logging.getLogger(__name__)

TIMER_GRACE = 0.05
"""Seconds for the timer's thread to end after it has killed gmsh; one that lives on has not fired."""


class Gmsh:
    """A gmsh process, ended with the `with` block.

    Args:
        early: Whether to start at once, so that it loads while we work, or only for the first job.

    Attributes:
        process: The child, once it has started.
        signal_writer: A byte on this pipe tells the child that a job is ready; closing it ends the child.
    """

    def __init__(self, *, early: bool = True) -> None:
        # Files, since a pipe that is full would block its writer until the other side reads.
        self._job_file = tempfile.TemporaryFile()  # noqa: SIM115
        self._stderr_file = tempfile.TemporaryFile()  # noqa: SIM115
        self._running = False
        if early:
            self._start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._running:
            self._stop()
        self._stderr_file.seek(0)
        text = self._stderr_file.read().decode(errors="replace").strip()
        if text:
            log.debug("gmsh said: %s", text)
        self._stderr_file.close()
        self._job_file.close()

    def run(self, task: str, job: Mapping[str, Any], seconds: float, beside: Beside | None = None) -> Any:
        """Return the answer of a function of `server` or `server_files`.

        Args:
            task: The function's name: "fill", "read" or "write".
            job: Its input.
            seconds: After this long, gmsh is killed and `NumericalError` is raised.
            beside: Called once gmsh has the job.
        """
        if not self._running:
            self._start()
        self._job_file.seek(0)
        pickle.dump((task, job), self._job_file, pickle.HIGHEST_PROTOCOL)
        self._job_file.flush()
        self.signal_writer.write(b"!")
        if beside:
            beside(self._is_at_work)
        answer, peak_bytes = self._answer(seconds)
        count_child(peak_bytes)
        if isinstance(answer, ImportError):
            raise InputError(
                f"cannot load gmsh ({answer}); it needs `pip install gmsh` and, on Debian or Ubuntu, "
                "libglu1-mesa, libgl1, libxcursor1, libxft2 and libxinerama1"
            )
        if isinstance(answer, Exception):
            self._stop()  # After an error, gmsh may refuse further work as "busy".
            raise NumericalError(f"gmsh: {answer}")
        return answer

    def _is_at_work(self) -> bool:
        assert self.process.stdout
        answers = select.poll()
        answers.register(self.process.stdout, select.POLLIN)
        return not answers.poll(0)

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

    def _start(self) -> None:
        # We hold both ends of the signal's pipe. PETSc lets SIGPIPE kill us, were the child its only reader.
        reading, writing = os.pipe()
        self._signal_reader = os.fdopen(reading, "rb")
        self.signal_writer = os.fdopen(writing, "wb", buffering=0)
        job = self._job_file.fileno()
        script = Path(__file__).with_name("server.py")
        # -P keeps the script's folder off the path, where our modules could hide others.
        # -S spares the child the work of finding the packages, since we tell it where they are.
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-S", script, str(job), *_package_folders()],
            pass_fds=[job],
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
        return self.process.wait()


def _package_folders() -> list[str]:
    """Return the folders from which we would import gmsh and NumPy."""
    gmsh = find_spec("gmsh")
    folders = [Path(np.__file__).parents[1]]
    if gmsh and gmsh.origin:
        folders.insert(0, Path(gmsh.origin).parents[1 if gmsh.submodule_search_locations else 0])
    return [str(folder) for folder in folders]
