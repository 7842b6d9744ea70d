"""Our end of the process that runs gmsh, which turns its crashes and endless loops into errors."""

import logging
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

from egr_fem.runtime.errors import InputError, NumericalError

log = logging.getLogger(__name__)


class Gmsh:
    """A gmsh process, started at once so that it loads while we work, and ended with the `with` block.

    `meanwhile` is called whenever gmsh is at work.
    """

    def __init__(self, meanwhile: Callable[[], None] = lambda: None) -> None:
        self._meanwhile = meanwhile
        self._job, self._chatter = (tempfile.TemporaryFile() for _ in range(2))  # noqa: SIM115
        self._start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stop()
        self._chatter.seek(0)
        if text := self._chatter.read().decode(errors="replace").strip():
            log.debug("gmsh said: %s", text)
        self._chatter.close()
        self._job.close()

    def run(self, task: str, job: dict[str, Any], seconds: float) -> Any:
        """Return the answer to a task of `gmsh_process`, if it comes in time."""
        if self.process.returncode is not None:
            self._start()
        self._job.seek(0)
        pickle.dump((task, job), self._job, pickle.HIGHEST_PROTOCOL)
        self._job.flush()
        self.bell.write(b"!")
        self._meanwhile()
        answer = self._answer(seconds)
        if isinstance(answer, ImportError):
            raise InputError(
                f"cannot load gmsh ({answer}); it needs `pip install gmsh` and, on Debian or Ubuntu, "
                "libglu1-mesa, libgl1, libxcursor1, libxft2 and libxinerama1"
            )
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
            deadline.join(0.05)
            late = not deadline.is_alive()
            code = self._stop()
            cause = f"crashed ({signal.strsignal(-code) if code < 0 else f'exit {code}'})"
            raise NumericalError(f"gmsh {f'did not finish in {seconds:.0f} s' if late else cause}") from None
        finally:
            deadline.cancel()

    def _start(self) -> None:
        # We hold both ends of the bell's pipe. PETSc lets SIGPIPE kill us, were the child its only reader.
        reading, writing = os.pipe()
        self._ear = os.fdopen(reading, "rb")
        self.bell = os.fdopen(writing, "wb", buffering=0)
        job = self._job.fileno()
        script = Path(__file__).with_name("gmsh_process.py")
        pipes: dict[str, Any] = {"stdin": self._ear, "stdout": subprocess.PIPE, "stderr": self._chatter}
        self.process = subprocess.Popen([sys.executable, "-P", script, str(job)], pass_fds=[job], **pipes)

    def _stop(self) -> int:
        self.process.kill()
        for pipe in (self._ear, self.bell, self.process.stdout):
            if pipe:
                pipe.close()
        return self.process.wait()
