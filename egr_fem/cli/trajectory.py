"""The commands `trajectory` and `mmpbsa`. A checkpoint lies in the results' folder until they are written."""

import time

from mpi4py import MPI

from egr_fem.cli.arguments import Request
from egr_fem.cli.commands import plain_inputs, result_rows
from egr_fem.cli.display import Display
from egr_fem.io.report.page import plotly_script
from egr_fem.io.report.rows import mutation_rows
from egr_fem.io.results.folder import SUMMARY, check_folder
from egr_fem.io.results.series import MUTATIONS, RESIDUES_PDB, SERIES_FILES
from egr_fem.io.results.store import REPORT, save_run
from egr_fem.io.results.summary import Run
from egr_fem.runtime.collective import from_root
from egr_fem.runtime.environment import started_comm
from egr_fem.trajectories.frame import Task
from egr_fem.trajectories.run import run_task


def run_trajectory(request: Request, comm: MPI.Comm, started: float) -> None:
    """Carry out a request for a trajectory. Collective."""
    display = Display(root=comm.rank == 0, quiet=request.quiet, verbose=request.verbose, started=started)
    task = Task(
        topology=request.molecules["topology"],
        coordinates=request.trajectory,
        reading=request.reading,
        partners=request.partners,
        frames=request.frames,
        medium=request.medium,
        options=request.options,
        checkpoint=request.out,
        call=request.command,
        parameters=request.parameters,
        scan=request.scan,
    )
    warned: list[str] = []

    def warn(warnings: tuple[str, ...]) -> None:
        display.warn(warnings)
        warned.extend(warnings)

    with display.working():
        display.stage("read")
        seconds = {"start": time.perf_counter() - started}
        from_root(comm, lambda: _check_output(request))
        outcome = run_task(task, started_comm(comm), display.stage, warn)
        display.stage("write")
        inputs: dict[str, object] = {"trajectory": request.trajectory, "notes": outcome.note}
        inputs |= {"parameters": request.parameters, "scan": request.scan}
        inputs |= dict(zip(("first", "second"), request.partners, strict=False))
        details = Run(started, time.perf_counter(), seconds, plain_inputs(request, inputs))
        save_run(outcome.series, request.out, request.report, details)
        if outcome.checkpoint:
            outcome.checkpoint.unlink(missing_ok=True)
        table = result_rows(request, display, len(warned)) if comm.rank == 0 else []
    display.table(table + mutation_rows(outcome.series.mutations))


def _check_output(request: Request) -> None:
    optional = {RESIDUES_PDB: request.command == "mmpbsa", MUTATIONS: request.scan, REPORT: request.report}
    check_folder(request.out, [*SERIES_FILES, SUMMARY, *(name for name, asked in optional.items() if asked)])
    if request.report:
        plotly_script()
