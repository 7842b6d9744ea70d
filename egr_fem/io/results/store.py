"""Saving results to a folder, and loading them again."""

import json
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import ParseError

import orjson

from egr_fem.io.formats.text import PathLike
from egr_fem.io.report.page import report_text
from egr_fem.io.report.series import series_report
from egr_fem.io.results.folder import SUMMARY, Files, opened, write_folder
from egr_fem.io.results.gather import gather
from egr_fem.io.results.layout import ALWAYS, OPTIONAL, read_result, residues_file, result_files, surface_grid
from egr_fem.io.results.series import read_series, series_files, series_summary
from egr_fem.io.results.summary import FORMAT_VERSION, PARTS, Run, Summary, summarize, with_run
from egr_fem.model.result import Binding, Result
from egr_fem.model.series import Series
from egr_fem.runtime.collective import together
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
    if isinstance(result, Binding):
        comm = result.complex.comm
        result = Binding(*(gather(getattr(result, name)) for name in PARTS))
    else:
        comm = result.comm
        result = result if isinstance(result, Series) else gather(result)
    if run:
        # Rank 0 is left out, since writing the files may still raise its peak.
        run = replace(run, other_memory_gb=tuple(comm.allgather(peak_memory_gb())[1:]))
    with together(comm):
        if comm.rank == 0:
            write_folder(folder, _files(result, report, run))


def load(folder: PathLike) -> Stored:
    """Read the results that `save` or the command wrote.

    The call is not collective, and each caller gets the whole result. Every number is restored exactly,
    except for the DX grid, which is stored in single precision.

    Args:
        folder: The folder that holds the results.

    Raises:
        InputError: If the folder holds no results, damaged ones, or those of a later format.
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


def _files(result: Stored, report: bool, run: Run | None) -> Files:
    """Yield every file. The summary comes last, so that it can list the others and the time they took."""
    summary = series_summary(result) if isinstance(result, Series) else summarize(result)
    names = []
    for name, content in _contents(result, summary if report else None, run):
        names.append(name)
        yield name, content
    summary = with_run(summary, run) | {"files": [*names, SUMMARY]}
    options = orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE | orjson.OPT_SERIALIZE_NUMPY
    yield SUMMARY, [orjson.dumps(summary, default=float, option=options)]


def _contents(
    result: Stored, summary: Summary | None, run: Run | None
) -> Iterator[tuple[str, Iterable[bytes]]]:
    """Yield the data files, and the report if there is a summary for it."""
    if isinstance(result, Series):
        yield from series_files(result)
        if summary:
            yield REPORT, series_report(result, with_run(summary, run))
        return
    shown = result.complex if isinstance(result, Binding) else result
    triangles = surface_grid(shown)
    if isinstance(result, Binding):
        for part in PARTS:
            for name, content in _files(getattr(result, part), report=False, run=None):
                yield f"{part}/{name}", content
        if shown.per_atom:
            yield residues_file(result)
    else:
        yield from result_files(result, triangles)
    if run:
        for name, data in run.kept.items():
            yield name, [data]
    if summary:
        yield REPORT, report_text(shown, triangles, with_run(summary, run))
