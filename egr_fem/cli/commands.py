"""The commands `solve`, `binding` and `mesh`. Each reads on rank 0, calls the library, writes and prints."""

import os
import re
import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from egr_fem import api
from egr_fem.cli.arguments import Request
from egr_fem.cli.display import Display
from egr_fem.io.formats.points import read_points
from egr_fem.io.molecule import read_partners, require_use
from egr_fem.io.options import NO_BILAYER, Molecule, centered, follows_lipids
from egr_fem.io.report import rows
from egr_fem.io.report.page import plotly_script
from egr_fem.io.results.folder import SUMMARY, check_folder, listed_files
from egr_fem.io.results.store import REPORT, file_names, read_summary, save_run
from egr_fem.io.results.summary import Run
from egr_fem.model.result import Binding, Result
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.collective import from_root
from egr_fem.runtime.errors import InputError

PREPARED = {"molecule": "prepared.pqr", "first": "prepared-first.pqr", "second": "prepared-second.pqr"}
"""The results keep the PQR file that was made from another kind of input under these names, by its role."""


@dataclass(frozen=True)
class Inputs:
    """The molecules and points that were read, and by their names the files to keep beside the results."""

    molecules: list[Molecule]
    points: Floats | None
    kept: dict[str, bytes]


def run(request: Request, comm: MPI.Comm, started: float) -> None:
    """Carry out a request. Collective."""
    display = Display(root=comm.rank == 0, quiet=request.quiet, verbose=request.verbose, started=started)
    with display.working():
        display.stage("read")
        reading = time.perf_counter()
        inputs = from_root(comm, lambda: _read(request))
        request = replace(request, medium=centered(request.medium, _membrane_center(inputs.molecules)))
        seconds = {"start": reading - started, "read": time.perf_counter() - reading}
        warnings = tuple(text for molecule in inputs.molecules for text in molecule.warnings)
        display.warn(warnings)
        notes = {"notes": "; ".join(molecule.note for molecule in inputs.molecules if molecule.note)}
        if request.command == "mesh":
            table = _mesh(request, inputs, comm, display)
            if notes["notes"]:
                table.append(("Read", notes["notes"]))
        else:
            result = _solve(request, inputs, comm, display)
            display.stage("write")
            details = Run(
                started, time.perf_counter(), seconds, plain_inputs(request, notes), warnings, inputs.kept
            )
            save_run(result, request.out, request.report, details)
            table = result_rows(request, display, len(warnings)) if comm.rank == 0 else []
    display.table(table)


def _read(request: Request) -> Inputs:
    """Read every input, and make sure that the output can be written, before any long work."""
    paths = request.molecules
    require_use(paths.values(), request.reading)
    points = read_points(request.points) if request.points else None
    molecules = read_partners(paths.values(), request.reading, request.medium.membrane)
    if follows_lipids(request.medium.membrane) and _membrane_center(molecules) is None:
        raise InputError(NO_BILAYER)
    if request.mesh and not request.mesh.is_file():
        raise InputError(f"cannot read {request.mesh}: there is no such file")
    if request.command == "mesh":
        check_folder(request.out.parent, ())
        return Inputs(molecules, points, {})
    kept = {PREPARED[role]: m.pqr for role, m in zip(paths, molecules, strict=True) if m.pqr is not None}
    kept = _reused(request) | kept
    check_folder(request.out, [*_planned_files(request), *kept])
    if request.report:
        plotly_script()
    return Inputs(molecules, points, kept)


def _membrane_center(molecules: list[Molecule]) -> float | None:
    """Return the height of the bilayer of the first molecule that has one."""
    return next((each.membrane_center for each in molecules if each.membrane_center is not None), None)


def _reused(request: Request) -> dict[str, bytes]:
    """Return the PQR files of earlier results that are this run's input, since they must not be deleted."""
    inputs = {path.resolve() for path in request.molecules.values()}
    names = {name for name in PREPARED.values() if (request.out / name).resolve() in inputs}
    return {name: (request.out / name).read_bytes() for name in names & listed_files(request.out / SUMMARY)}


def _planned_files(request: Request) -> list[str]:
    options = request.options
    asked = {"stern": request.medium.stern, "points": request.points}
    asked |= {"volume": options.get("volume"), "grid": options.get("dx"), "per_atom": options.get("per_atom")}
    parts = [part for part, value in asked.items() if value]
    return file_names(parts, binding=request.command == "binding", report=request.report)


def plain_inputs(request: Request, further: Mapping[str, object]) -> dict[str, Any]:
    """Return the files that were read and the options for reading them, as the summary takes them."""
    given = (
        request.molecules
        | {"mesh": request.mesh, "points": request.points}
        | vars(request.reading)
        | dict(further)
    )
    return {
        name: _plain(value) for name, value in given.items() if value or value == 0 and value is not False
    }


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_plain(each) for each in value]
    return os.fsencode(value).decode(errors="replace") if isinstance(value, Path | str) else value


def _solve(request: Request, inputs: Inputs, comm: MPI.Comm, display: Display) -> Result | Binding:
    first, *others = (molecule.atoms for molecule in inputs.molecules)
    options: dict[str, Any] = {"comm": comm, "progress": display.stage} | request.options
    if request.command == "binding":
        return api.binding(first, others[0], request.medium, **options)
    return api.solve(first, request.medium, mesh=request.mesh, points=inputs.points, **options)


def _mesh(request: Request, inputs: Inputs, comm: MPI.Comm, display: Display) -> rows.Rows:
    display.stage("mesh")
    report = api.write_mesh(
        inputs.molecules[0].atoms, request.out, request.medium, comm=comm, **request.options
    )
    return [*rows.mesh_rows(asdict(report)), ("File", str(request.out))]


def result_rows(request: Request, display: Display, warned: int) -> rows.Rows:
    """Print the summary's warnings after the first `warned`, and return its figures as table rows."""
    summary = read_summary(request.out)
    display.warn(summary["warnings"][warned:])
    table = rows.energy_rows(summary) + rows.entropy_rows(summary)
    table += [("Note", note)] if (note := rows.scope_note(summary)) else []
    table += rows.partner_rows(summary) + rows.accuracy_rows(summary)
    table += rows.series_rows(summary) if "frames" in summary else rows.size_rows(summary)
    table += [("Read", summary["inputs"]["notes"])] if "notes" in summary["inputs"] else []
    table.append(("Cost", f"{summary['seconds']['total']:.1f} s, {summary['peak_memory_gb']:.2f} GB"))
    names = dict.fromkeys(re.sub("/.*", "/", name) for name in summary["files"] if name != REPORT)
    table.append(("Files", f"in {request.out}: {', '.join(names)}"))
    if request.report:
        table.append(("Report", str(request.out / REPORT)))
    return table
