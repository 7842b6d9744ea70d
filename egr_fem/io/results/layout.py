"""The layout of a result's data files: which array goes into which file, under which name."""

from collections.abc import Collection, Iterator
from dataclasses import fields
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from egr_fem.io.results.dx import dx_text, read_dx
from egr_fem.io.results.sorting import join_corners
from egr_fem.io.results.stream import own_rows, rows_before
from egr_fem.io.results.summary import Summary
from egr_fem.io.results.tables import Columns, read_table, table_text
from egr_fem.io.results.vtu import UnstructuredGrid, read_vtu, vtu_text
from egr_fem.model.atoms import Atoms
from egr_fem.model.decomposition import residue_shares
from egr_fem.model.diagnostics import Effort, ErrorEstimate, MeshReport
from egr_fem.model.field import SurfaceField
from egr_fem.model.medium import Medium
from egr_fem.model.membrane import Membrane
from egr_fem.model.quadrature import current_table, with_table
from egr_fem.model.result import (
    AtomTerms,
    Binding,
    Forces,
    MembraneTerms,
    Nonpolar,
    PointField,
    Result,
    SternField,
    VolumeField,
)
from egr_fem.model.settings import Settings
from egr_fem.runtime.arrays import Array
from egr_fem.runtime.collective import together

ALWAYS = ("surface.csv", "surface.vtu", "atoms.csv")
"""The data files that every result has."""

OPTIONAL = {
    "stern": "stern.vtu",
    "points": "points.csv",
    "volume": "volume.vtu",
    "grid": "potential.dx",
    "per_atom": "residues.csv",
}
"""The further files, by the attribute of `Result` that each holds."""

# Each of these tables maps a name in a file to the attribute of the record that it holds.
_FACETS = {"center": "points", "normal": "normals", "area": "areas", "potential": "potential"}
_STERN = _FACETS | {"ionic_pressure": "ionic_pressure"}
_FIELDS = ("grad_solvent", "grad_solute", "dielectric_pressure", "ionic_pressure", "residual")
_SURFACE = _FACETS | {name: name for name in (*_FIELDS, "grown", "dropped")}
_LABELS = {"name": "names", "residue": "residues", "chain": "chains", "residue_id": "residue_ids"}
_ATOMS = {"": "positions", "charge": "charges", "radius": "radii"}
_POINTS = {"": "points", "potential": "potential", "grad": "gradient"}
_FORCE_PARTS = {name: name for name in ("reaction", "dielectric", "ionic", "coulomb")}
_TERMS = {name: name for name in ("reaction_potential", "energy", "coulomb_energy")}
_NONPOLAR = {"sas_area": "areas", "nonpolar": "forces"}


def result_files(result: Result, triangles: UnstructuredGrid) -> Iterator[tuple[str, Iterator[bytes]]]:
    """Yield the name and content of each data file of a sorted result, given its `surface_grid`.

    Collective, and so is running through each file's content, which is complete only on rank 0.
    """
    comm = result.comm
    surface = triangles.cell_data
    columns = {"": surface["center"]} | {name: surface[name] for name in [*_SURFACE][1:-2]}
    yield "surface.csv", table_text(columns, comm=comm)
    yield "surface.vtu", vtu_text(triangles, comm)
    numbers: dict[str, Array] = {}
    if result.forces:
        numbers |= {"force": result.forces.total} | _named(result.forces, _FORCE_PARTS)
    if result.per_atom:
        numbers |= _named(result.per_atom, _TERMS)
        yield residues_file(result)
    if result.nonpolar:
        numbers |= _named(result.nonpolar, _NONPOLAR)
    if result.membrane and result.membrane.voltage_fraction is not None:
        numbers["voltage_fraction"] = result.membrane.voltage_fraction
    yield atoms_file(result.atoms, numbers, comm)
    if stern := result.stern:
        grid = UnstructuredGrid(*join_corners(stern.corners, comm), _named(stern, _STERN))
        yield OPTIONAL["stern"], vtu_text(grid, comm)
    if result.points:
        yield OPTIONAL["points"], table_text(_own_part(_named(result.points, _POINTS), comm), comm=comm)
    if result.volume:
        yield OPTIONAL["volume"], vtu_text(_volume_grid(result.volume, comm), comm)
    if result.grid:
        yield OPTIONAL["grid"], dx_text(result.grid, result.medium.kt, comm)


def atoms_file(atoms: Atoms, numbers: Columns, comm: MPI.Comm = MPI.COMM_SELF) -> tuple[str, Iterator[bytes]]:
    """Return the name and content of the table of atoms, with `numbers` as further columns."""
    columns = _own_part(_named(atoms, _ATOMS) | dict(numbers), comm)
    return "atoms.csv", table_text(columns, _own_part(_named(atoms, _LABELS), comm), comm)


def _own_part(columns: Columns, comm: MPI.Comm) -> Columns:
    """Return the rows that this rank formats, of columns that every rank holds whole."""
    return {name: values[own_rows(len(values), comm)] for name, values in columns.items()}


def _volume_grid(volume: VolumeField, comm: MPI.Comm) -> UnstructuredGrid:
    """Return this rank's cells, with their nodes numbered after those of the ranks before it. Collective."""
    before = rows_before(len(volume.points), comm)
    with together(comm):
        cells = volume.cells + np.int64(before) if before else volume.cells
    return UnstructuredGrid(volume.points, cells, {"region": volume.regions}, {"potential": volume.potential})


def read_atoms(folder: Path) -> tuple[Atoms, dict[str, Array]]:
    """Read the table of atoms in `folder`, and return the atoms and the further columns."""
    table = read_table(folder / "atoms.csv", tuple(_LABELS))
    names = _ATOMS | _LABELS
    return Atoms(**_attributes(table, names)), {name: table[name] for name in table if name not in names}


def residues_file(result: Result | Binding) -> tuple[str, Iterator[bytes]]:
    """Return the name and content of the table of the per-residue decomposition."""
    labels, shares = residue_shares(result)
    return OPTIONAL["per_atom"], table_text(shares, labels)


def read_problem(summary: Summary) -> tuple[Medium, Settings]:
    """Return the medium and the settings of a summary."""
    settings = summary["settings"]
    named = {f.name: settings[f.name] for f in fields(Medium) if f.name not in ("kappa", "membrane")}
    medium = Medium(**named, membrane=Membrane(**slab) if (slab := settings.get("membrane")) else None)
    return medium, Settings.from_options(
        **{name: settings[name] for name in settings.keys() & Settings().options()}
    )


def surface_grid(result: Result) -> UnstructuredGrid:
    """Return this rank's part of the molecular surface as connected triangles with the field. Collective."""
    comm = result.comm
    arrays = _named(result.field, _SURFACE)
    with together(comm):
        table = current_table(result.field)
    if comm.allreduce(table is not None, MPI.LAND):
        arrays["quadrature"] = table
    return UnstructuredGrid(*join_corners(result.corners, comm), arrays)


def read_result(folder: Path, summary: Summary) -> Result:
    """Read the result that is stored in `folder`, given the content of its summary.json."""
    medium, settings = read_problem(summary)
    atoms, table = read_atoms(folder)
    surface = read_vtu(folder / "surface.vtu")
    surface.cell_data["grown"] = surface.cell_data["grown"].astype(bool)
    if (len(atoms), len(surface.cells)) != (summary["atoms"], summary["facets"]):
        raise ValueError("the numbers of atoms and facets are not the summary's")
    return Result(
        atoms=atoms,
        medium=medium,
        settings=settings,
        solvation_energy=summary["solvation_energy"],
        energy_error=summary.get("energy_error"),
        coulomb_energy=summary["coulomb_energy"],
        field=with_table(
            SurfaceField(**_attributes(surface.cell_data, _SURFACE)), surface.cell_data.get("quadrature")
        ),
        corners=surface.points[surface.cells],
        mesh=MeshReport(**{f.name: summary["mesh"][f.name] for f in fields(MeshReport)}),
        effort=_read_effort(summary),
        warnings=tuple(summary["warnings"]),
        comm=MPI.COMM_SELF,
        forces=Forces(**_attributes(table, _FORCE_PARTS)) if "force" in table else None,
        error_estimate=ErrorEstimate(**estimate) if (estimate := summary.get("error_estimate")) else None,
        **_read_by_atom(table, summary),
        **_read_optional(folder, summary["files"], medium),
    )


def _read_by_atom(table: dict[str, Array], summary: Summary) -> dict[str, Any]:
    """Return those of the attributes `per_atom`, `nonpolar` and `membrane` that are stored."""
    parts: dict[str, Any] = {}
    if "energy" in table:
        parts["per_atom"] = AtomTerms(**_attributes(table, _TERMS), ion_energy=summary.get("ion_energy", 0.0))
    if "sas_area" in table:
        parts["nonpolar"] = Nonpolar(summary["nonpolar_energy"], **_attributes(table, _NONPOLAR))
    if "slab_water_volume" in summary:
        voltage = table.get("voltage_fraction"), summary.get("voltage_energy")
        parts["membrane"] = MembraneTerms(summary["slab_water_volume"], *voltage)
    return parts


def _read_effort(summary: Summary) -> Effort:
    counts = {f.name: summary[f.name] for f in fields(Effort) if f.name not in ("mesh", "cpu_seconds")}
    counts["cpu_seconds"] = summary.get("cpu_seconds", {})
    # Format 1 does not record the mesh's origin, but the command's inputs show whether it was read.
    origin = "read" if "mesh" in summary.get("inputs", ()) else "made"
    return Effort(**counts, mesh=summary["mesh"].get("origin", origin))


def _read_optional(folder: Path, names: Collection[str], medium: Medium) -> dict[str, Any]:
    """Read those `OPTIONAL` files that are among `names`, and return them as attributes of `Result`."""
    paths = {part: folder / name for part, name in OPTIONAL.items() if name in names}
    parts: dict[str, Any] = {}
    if "stern" in paths:
        grid = read_vtu(paths["stern"])
        parts["stern"] = SternField(**_attributes(grid.cell_data, _STERN), corners=grid.points[grid.cells])
    if "points" in paths:
        parts["points"] = PointField(**_attributes(read_table(paths["points"]), _POINTS))
    if "volume" in paths:
        grid = read_vtu(paths["volume"])
        regions = grid.cell_data["region"]
        potential = grid.point_data["potential"]
        parts["volume"] = VolumeField(grid.points, grid.cells, regions, potential)
    if "grid" in paths:
        parts["grid"] = read_dx(paths["grid"], medium.kt)
    return parts


def _named(record: object, names: dict[str, str]) -> dict[str, Any]:
    """Return a record's arrays under their names in a file."""
    return {name: np.asarray(getattr(record, attribute)) for name, attribute in names.items()}


def _attributes(arrays: dict[str, Any], names: dict[str, str]) -> dict[str, Any]:
    """Return a file's arrays under the names of the record's attributes."""
    return {attribute: arrays[name] for name, attribute in names.items()}
