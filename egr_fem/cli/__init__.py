"""The `egr-fem` command: its start, its end and its exit codes."""

from __future__ import annotations

import atexit
import errno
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
from egr_fem.runtime.network import choose_network

if TYPE_CHECKING:
    from mpi4py import MPI

FAILED = 1
REFUSED = 2
INTERRUPTED = 130

PATIENCE = 10.0
"""A rank with an error waits this many seconds for the others to report one too, and then aborts the job."""

GRACE = 0.5
"""After Ctrl-C, the other ranks give rank 0 this many seconds to end gmsh and remove partial files."""

POLL = 0.01
"""A failed rank sleeps this many seconds between checks of whether the others have failed too."""

DRAIN = 0.1
"""A rank waits this many seconds before it aborts, since the launcher drops output still in transit."""

COLLECTION_THRESHOLD = 300_000
"""The garbage collector runs after this many allocations. Its default costs over half a second of imports."""

DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
"""The errors of a write to a full disk, beyond a quota, or beyond the limit on the size of a file."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command on every rank, with `arguments` or the process's own, and return its exit code."""
    started = time.perf_counter()
    limit_threads()
    keep_freed_memory()
    choose_network(launched_as()[1])
    gc.set_threshold(COLLECTION_THRESHOLD)
    atexit.register(gc.freeze)  # This spares the last collection, as the interpreter ends.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # Å must not fail on an ASCII terminal
    try:
        # Only now may NumPy load, since it reads the thread limit when it is imported.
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
        if request.command in ("trajectory", "mmpbsa"):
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
    except Exception as problem:
        if isinstance(problem, OSError) and problem.errno in DISK_FULL:
            return _fail(
                InputError(f"a write failed ({problem}); check the space in TMPDIR and --out"), error_comm
            )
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
