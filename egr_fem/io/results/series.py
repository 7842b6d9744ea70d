"""Writing the results of a trajectory to files, and reading them back."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

from mpi4py import MPI

import numpy as np

from egr_fem.io.formats.pdb_writer import pdb_text
from egr_fem.io.results.layout import atoms_file, read_atoms, read_problem
from egr_fem.io.results.summary import Summary, header, molecule_figures
from egr_fem.io.results.tables import read_table, table_text
from egr_fem.io.results.vtu import UnstructuredGrid, read_vtu, vtu_text
from egr_fem.model.decomposition import starts_of
from egr_fem.model.series import Series, Shape, main_quantity
from egr_fem.model.statistics import independent_samples
from egr_fem.runtime.arrays import Array
from egr_fem.runtime.stopwatch import peak_memory_gb

SERIES_FILES = ("frames.csv", "residues.csv", "atoms.csv", "surface.vtu")
RESIDUES_PDB = "residues.pdb"
MUTATIONS = "mutations.csv"
_LABELS = ("residue", "chain", "residue_id", "partner")


def series_files(series: Series) -> Iterator[tuple[str, Iterator[bytes]]]:
    """Yield the name and content of each data file."""
    columns = {"time": series.times} | series.values | {"energy_error": series.energy_errors}
    yield "frames.csv", table_text(columns, {"frame": series.frames.astype(str)})
    errors = {} if series.residue_errors is None else {"standard_error": series.residue_errors}
    yield "residues.csv", table_text(series.residue_shares | errors, series.residues)
    if "total_energy" in series.values:
        yield RESIDUES_PDB, _residues_pdb(series)
    if series.mutations:
        labels = {name: series.mutations[name] for name in _LABELS}
        numbers = {name: column for name, column in series.mutations.items() if name not in labels}
        yield MUTATIONS, table_text(numbers, labels)
    yield atoms_file(series.atoms, series.atom_shares or {})
    points, triangles, residues = series.shape
    shares: dict[str, Array] = {name: values[residues] for name, values in series.residue_shares.items()}
    yield "surface.vtu", vtu_text(UnstructuredGrid(points, triangles, {"residue": residues} | shares))


def _residues_pdb(series: Series) -> Iterator[bytes]:
    assert series.first is not None
    starts = starts_of(series.atoms, series.first)
    totals = np.repeat(series.residue_shares["total_energy"], np.diff(starts, append=len(series.atoms)))
    return pdb_text(
        series.atoms, totals, series.first, "B-FACTOR: THE RESIDUE'S SHARE OF THE TOTAL ENERGY, KCAL/MOL"
    )


def series_summary(series: Series) -> Summary:
    """Return the content of summary.json, except for its list of files."""
    entropies = series.entropies
    figures: Summary = {
        **{name: value for name, (value, _) in entropies.items()},
        "standard_errors": series.standard_errors | {name: error for name, (_, error) in entropies.items()},
        "energy_error": float(series.energy_errors.mean()),
        "frames": len(series.frames),
        "independent_frames": independent_samples(series.values[main_quantity(series.values)]),
        "failed_frames": {str(frame): cause for frame, cause in series.failures.items()},
        "settings": asdict(series.medium) | series.settings.options(),
        **molecule_figures(series.atoms),
        **({} if series.first is None else {"first_atoms": series.first}),
        "ranks": series.comm.size,
        "seconds": {"frames": series.seconds, "total": series.seconds},
        "peak_memory_gb": peak_memory_gb(),
        "warnings": list(series.warnings),
    }
    return header("trajectory") | series.means | figures


def read_series(folder: Path, summary: Summary) -> Series:
    """Read the series that is stored in `folder`, given the content of its summary.json."""
    medium, settings = read_problem(summary)
    atoms, atom_shares = read_atoms(folder)
    values = read_table(folder / "frames.csv")
    labels = _LABELS if "binding_energy" in values else _LABELS[:-1]
    shares = read_table(folder / "residues.csv", labels)
    surface = read_vtu(folder / "surface.vtu")
    if (len(atoms), len(values["frame"])) != (summary["atoms"], summary["frames"]):
        raise ValueError("the numbers of atoms and frames are not the summary's")
    errors = shares.pop("standard_error", None)
    mutations = None
    if MUTATIONS in summary["files"]:
        mutations = read_table(folder / MUTATIONS, labels)
        mutations["frames"] = mutations["frames"].astype(np.int64)
    return Series(
        atoms=atoms,
        medium=medium,
        settings=settings,
        frames=values.pop("frame").astype(np.int64),
        times=values.pop("time"),
        energy_errors=values.pop("energy_error"),
        values=values,
        residues={name: shares.pop(name) for name in labels},
        residue_shares=shares,
        atom_shares=atom_shares or None,
        shape=Shape(surface.points, surface.cells, surface.cell_data["residue"]),
        failures={int(frame): cause for frame, cause in summary["failed_frames"].items()},
        warnings=tuple(summary["warnings"]),
        seconds=summary["seconds"]["frames"],
        comm=MPI.COMM_SELF,
        first=summary.get("first_atoms"),
        residue_errors=errors,
        mutations=mutations,
    )
