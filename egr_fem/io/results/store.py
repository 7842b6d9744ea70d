"""Saving results to a folder, and loading them again."""

import json
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import ParseError

from mpi4py import MPI

import orjson

from egr_fem.io.formats.text import PathLike
from egr_fem.io.report.page import report_text
from egr_fem.io.report.series import series_report
from egr_fem.io.results.folder import SUMMARY, Files, opened, write_folder
from egr_fem.io.results.gather import concatenated, gather_sorted
from egr_fem.io.results.layout import ALWAYS, OPTIONAL, read_result, residues_file, result_files, surface_grid
from egr_fem.io.results.series import read_series, series_files, series_summary
from egr_fem.io.results.sorting import sort_facets
from egr_fem.io.results.stream import write_together
from egr_fem.io.results.summary import FORMAT_VERSION, PARTS, Run, Summary, summarize, with_run
from egr_fem.io.results.vtu import UnstructuredGrid
from egr_fem.model.result import Binding, Result
from egr_fem.model.series import Series
from egr_fem.runtime.collective import from_root
from egr_fem.runtime.errors import InputError
from egr_fem.runtime.stopwatch import peak_memory_gb

REPORT = "report.html"

type Stored = Result | Binding | Series


def save(result: Stored, folder: PathLike, *, report: bool = True) -> None:
    """Write a result's files into a folder, replacing any earlier results there. Collective.

    Either all files are written, or the folder keeps what it had. Other files in it are left alone.

    Args:
        result: What `solve`, `binding`, `trajectory` or `load` returned.
        folder: The folder to write to. It is created if it is missing, and only rank 0 needs access to it.
        report: Whether to write report.html too.

    Raises:
        InputError: If the folder cannot be written, or if a file that is not part of earlier results would be
            overwritten.

    Examples:
        >>> result = egr_fem.solve(egr_fem.Atoms([[0, 0, 0]], [1], [2]))
        >>> egr_fem.save(result, "results")
    """
    if not isinstance(result, Result | Binding | Series):
        raise InputError(
            "the first argument of save must be what solve, binding, trajectory or load returned, "
            f"not {type(result).__name__}"
        )
    save_run(result, _as_path(folder), report, None)


def _as_path(folder: PathLike) -> Path:
    """Return the caller's `folder` as a Path, or raise an InputError if it is of another type."""
    try:
        return Path(folder)
    except TypeError:
        raise InputError(f"the folder must be a str or a Path, not {type(folder).__name__}") from None


def save_run(result: Stored, folder: Path, report: bool, run: Run | None) -> None:
    """Save a result as `save` does, and add the command's inputs and timings from `run`. Collective."""
    if isinstance(result, Series):
        files = _series_files(result, report, _with_memory(run, result.comm))
        from_root(result.comm, lambda: write_folder(folder, files))
    elif isinstance(result, Binding):
        binding = Binding(*(sort_facets(getattr(result, name)) for name in PARTS))
        write_together(folder, _files(binding, report, run), result.complex.comm)
    else:
        write_together(folder, _files(sort_facets(result), report, run), result.comm)


def load(folder: PathLike) -> Stored:
    """Read the results that `save` or the command wrote.

    The call is not collective, and each caller gets the whole result. Every number is restored exactly,
    except for the DX grid, which is stored in single precision.

    Args:
        folder: The folder that holds the results.

    Raises:
        InputError: If the folder holds no results, damaged ones, or those of a later format.

    Examples:
        >>> result = egr_fem.solve(egr_fem.Atoms([[0, 0, 0]], [1], [2]))
        >>> egr_fem.save(result, "results")
        >>> egr_fem.load("results").solvation_energy == result.solvation_energy
        True
    """
    path = _as_path(folder)
    try:
        with opened(path):
            summary = read_summary(path)
            if summary["kind"] == "trajectory":
                return read_series(path, summary)
            if summary["kind"] == "binding":
                return Binding(*(read_result(path / name, read_summary(path / name)) for name in PARTS))
            return read_result(path, summary)
    except OSError as problem:
        raise InputError(f"cannot read the results: {problem.filename}: {problem.strerror}") from None
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, ParseError) as problem:
        raise InputError(f"the results in {path} are damaged: {type(problem).__name__}: {problem}") from None


def read_summary(folder: Path) -> Summary:
    """Return the content of the summary.json in `folder`."""
    summary: Summary = json.loads((folder / SUMMARY).read_bytes())
    found = summary["format_version"]
    if found > FORMAT_VERSION:
        raise InputError(f"the results in {folder} have format {found}, which needs a later egr-fem")
    return summary


def file_names(parts: Collection[str], *, binding: bool, report: bool) -> list[str]:
    """Return the names of the files that a result will have.

    Args:
        parts: The result's optional parts, as keys of `OPTIONAL`.
        binding: Whether it is a binding, which has a subfolder for each of its three results.
        report: Whether report.html is written.
    """
    names = [*ALWAYS, *(OPTIONAL[part] for part in parts)]
    if binding:
        names = [f"{part}/{name}" for part in PARTS for name in (*names, SUMMARY)]
        names += [OPTIONAL["per_atom"]] * ("per_atom" in parts)
    if report:
        names.append(REPORT)
    return [*names, SUMMARY]


def _files(result: Result | Binding, report: bool, run: Run | None) -> Files:
    """Yield every file of a solve or a binding with sorted facets. Collective, as `write_together` needs."""
    summary = summarize(result)
    shown = result.complex if isinstance(result, Binding) else result
    comm = shown.comm
    triangles = surface_grid(shown)
    names: list[str] = []
    data = _binding_files(result) if isinstance(result, Binding) else result_files(result, triangles)
    yield from _listed(data, names)
    if report:
        shown = gather_sorted(shown)
        points, cells = concatenated(triangles.points, comm), concatenated(triangles.cells, comm)
        triangles = UnstructuredGrid(points, cells, {})
    run = _with_memory(run, comm)
    # No collective call may follow, since the other ranks would not learn of an error in the report.
    if comm.rank == 0:
        yield from _listed(_kept_files(run), names)
        if report:
            yield from _listed([(REPORT, report_text(shown, triangles, with_run(summary, run)))], names)
    yield _summary_file(summary, run, names)


def _binding_files(binding: Binding) -> Files:
    """Yield the files of a binding's three subfolders, and its own table of residues. Collective."""
    for part in PARTS:
        for name, content in _files(getattr(binding, part), report=False, run=None):
            yield f"{part}/{name}", content
    if binding.complex.per_atom:
        yield residues_file(binding)


def _series_files(series: Series, report: bool, run: Run | None) -> Files:
    """Yield every file of a trajectory. Rank 0 formats them alone."""
    summary = series_summary(series)
    names: list[str] = []
    yield from _listed(series_files(series), names)
    if report:
        yield from _listed([(REPORT, series_report(series, with_run(summary, run)))], names)
    yield _summary_file(summary, run, names)


def _kept_files(run: Run | None) -> Files:
    return [(name, [data]) for name, data in run.kept.items()] if run else []


def _listed(files: Files, names: list[str]) -> Files:
    """Yield the `files`, and add their names to `names`."""
    for name, content in files:
        names.append(name)
        yield name, content


def _summary_file(summary: Summary, run: Run | None, names: list[str]) -> tuple[str, list[bytes]]:
    """Return summary.json. It comes last, so that it can list the other files and the time they took."""
    summary = with_run(summary, run) | {"files": [*names, SUMMARY]}
    options = orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE | orjson.OPT_SERIALIZE_NUMPY
    return SUMMARY, [orjson.dumps(summary, default=float, option=options)]


def _with_memory(run: Run | None, comm: MPI.Comm) -> Run | None:
    """Return `run` with the peak memory of all ranks but rank 0, whose peak may still rise. Collective."""
    return run and replace(run, other_memory_gb=tuple(comm.allgather(peak_memory_gb())[1:]))
