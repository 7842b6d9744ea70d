"""The `egr-fem` command: its start, its end and its exit codes."""

from __future__ import annotations

import atexit
import gc
import io
import os
import sys
import time
import traceback
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, NoReturn

from egr_fem.runtime.environment import keep_freed_memory, launched_as, limit_threads, require_mpi
from egr_fem.runtime.errors import InputError, NumericalError

if TYPE_CHECKING:
    from mpi4py import MPI

FAILED = 1
REFUSED = 2
INTERRUPTED = 130

PATIENCE = 10.0
"""Seconds that a rank with an error waits for the others to have it too, before it ends them."""

GRACE = 0.5
"""Seconds that the other ranks leave to rank 0 after Ctrl-C, to end its mesher and remove partial files."""

POLL = 0.01
"""Seconds between looks at whether the other ranks have failed too."""

DRAIN = 0.1
"""Seconds before an abort, since the launcher drops output that it has not yet passed on."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command on every rank, with `arguments` or the process's own, and return its exit code."""
    started = time.perf_counter()
    limit_threads()
    keep_freed_memory()
    # Looking for garbage among the libraries' objects costs over half a second, as they load and at the end.
    gc.set_threshold(300_000)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # Å must not fail on an ASCII terminal
    try:
        # Only now may NumPy load, since it counts its threads as it does.
        from egr_fem.cli.arguments import parse

        request = parse(sys.argv[1:] if arguments is None else arguments)
        if request is None:
            from egr_fem.cli.precompile import compile_all

            compile_all()
            return 0
        comm = require_mpi()
    except (InputError, NumericalError) as problem:
        return _refuse(problem)
    except KeyboardInterrupt:
        return INTERRUPTED
    # Errors get a communicator of their own, since other ranks may be inside a collective call on `comm`.
    error_comm = comm.Dup()
    try:
        if request.command == "trajectory":
            from egr_fem.cli.trajectory import run_trajectory as run
        else:
            from egr_fem.cli.commands import run
        run(request, comm, started)
    except (InputError, NumericalError) as problem:
        return _fail(problem, error_comm)
    except MemoryError:
        return _fail(NumericalError("out of memory; try a larger --h"), error_comm)
    except KeyboardInterrupt:
        return _interrupt(comm)
    except Exception:
        traceback.print_exc()
        if comm.size > 1:
            _abort(comm, FAILED)
        return FAILED
    return 0


def _refuse(problem: Exception) -> int:
    """Report an error from before MPI has started: once if the ranks are one job, and else on each."""
    if launched_as()[1] > 1:
        with suppress(InputError):
            return _fail(problem, require_mpi().Dup())
    return _complain(problem)


def _complain(problem: Exception) -> int:
    print(f"egr-fem: error: {problem}", file=sys.stderr, flush=True)
    return _code(problem)


def _code(problem: Exception) -> int:
    return REFUSED if isinstance(problem, InputError) else FAILED


def _fail(problem: Exception, comm: MPI.Comm) -> int:
    """Give one message for an error that all ranks share; end the job if they turn out not to."""
    everyone = comm.Ibarrier()
    deadline = time.monotonic() + PATIENCE
    while not everyone.Test():
        if time.monotonic() > deadline:
            _abort(comm, _complain(problem))
        time.sleep(POLL)
    if comm.rank == 0:
        _complain(problem)
    comm.Barrier()
    return _code(problem)


def _interrupt(comm: MPI.Comm) -> int:
    try:
        if comm.rank == 0:
            print("egr-fem: interrupted", file=sys.stderr, flush=True)
        else:
            time.sleep(GRACE)
    finally:
        if comm.size > 1:
            _abort(comm, INTERRUPTED)
    return INTERRUPTED


def _abort(comm: MPI.Comm, code: int) -> NoReturn:
    sys.stderr.flush()
    time.sleep(DRAIN)
    comm.Abort(code)
    os._exit(code)
