"""Calls for one problem, which keep nothing: a solve, a binding, a mesh."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, Never

import numpy.typing as npt

from egr_fem.model.atoms import Atoms
from egr_fem.model.medium import Medium
from egr_fem.model.requests import checked_medium
from egr_fem.model.result import Binding, MeshReport, Result
from egr_fem.model.settings import MeshSettings, Settings, named_options
from egr_fem.runtime.environment import started_comm
from egr_fem.runtime.errors import InputError
from egr_fem.runtime.lazy import LazyModule
from egr_fem.solver.solver import Progress, Solver

if TYPE_CHECKING:
    from mpi4py import MPI

    from egr_fem.geometry import bins
    from egr_fem.meshing import pipeline, plan
    from egr_fem.model.mesh import MolecularMesh
else:
    bins = LazyModule("geometry.bins")
    pipeline = LazyModule("meshing.pipeline")
    plan = LazyModule("meshing.plan")

CLASH = 0.05
"""Å. Charges of two partners that are this near are the same atom, given twice."""


class _Once(Solver):
    """Solves once after each `close`, and so can leave the matrix's memory to the later stages."""

    _keeps_equation = False


def solve(
    atoms: Atoms,
    medium: Medium | None = None,
    *,
    mesh: str | os.PathLike[str] | None = None,
    points: npt.ArrayLike | None = None,
    comm: MPI.Comm | None = None,
    progress: Progress | None = None,
    h: float | None = None,
    tolerance: float | None = None,
    refine: int | None = None,
    surface: str | None = None,
    probe: float | None = None,
    cavities: str | None = None,
    degree: int = 2,
    regularization: str = "solute",
    method: str = "harmonic",
    procedure: str = "coupled",
    layers: int | None = None,
    neighbors: int | None = None,
    charges: int | None = None,
    cutoff: float | None = None,
    solute_weight: float | None = None,
    forces: bool = False,
    volume: bool = False,
    dx: float | None = None,
    estimate_error: bool = False,
    per_atom: bool = False,
    nonpolar: bool = False,
    surface_tension: float | None = None,
    nonpolar_offset: float | None = None,
    **unknown: Never,
) -> Result:
    """Solve once for a molecule's potential, energy and surface field. Collective.

    Args:
        atoms: The same on every rank.
        medium: By default ε 2 in ε 80, with no salt.
        points: (n, 3), Å, at which to give potential and gradient. All other keywords are those of `Solver`.
    """
    with _Once(mesh=mesh, comm=comm, progress=progress, **named_options(locals())) as solver:
        return solver.solve(atoms, medium, points=points)


def binding(
    first: Atoms,
    second: Atoms,
    medium: Medium | None = None,
    *,
    comm: MPI.Comm | None = None,
    progress: Progress | None = None,
    h: float | None = None,
    tolerance: float | None = None,
    refine: int | None = None,
    surface: str | None = None,
    probe: float | None = None,
    cavities: str | None = None,
    degree: int = 2,
    regularization: str = "solute",
    method: str = "harmonic",
    procedure: str = "coupled",
    layers: int | None = None,
    neighbors: int | None = None,
    charges: int | None = None,
    cutoff: float | None = None,
    solute_weight: float | None = None,
    forces: bool = False,
    volume: bool = False,
    dx: float | None = None,
    estimate_error: bool = False,
    per_atom: bool = False,
    nonpolar: bool = False,
    surface_tension: float | None = None,
    nonpolar_offset: float | None = None,
    **unknown: Never,
) -> Binding:
    """Solve for a complex and for each partner alone, in its place. Collective.

    Args:
        first: One partner.
        second: The other, placed as in the complex.
        medium: This and the keywords are as for `solve`. Forces, volume and grid are the complex's only.
    """
    options = named_options(locals())
    for partner in (first, second):
        checked_medium(partner, medium)
    _require_apart(first, second)
    whole = solve(first + second, medium, comm=comm, progress=progress, **options)
    alone: dict[str, Any] = options | {"forces": False, "volume": False, "dx": None}
    with _Once(comm=comm, progress=progress, **alone) as solver:
        solver._use_h(whole.settings.mesh.h)  # With the complex's triangles, most of the error cancels.
        one = solver.solve(first, medium)
        solver.close()  # A mesh moved from one partner to its twin would not have those triangles.
        return Binding(whole, one, solver.solve(second, medium))


def molecular_mesh(
    atoms: Atoms,
    medium: Medium | None = None,
    *,
    h: float = MeshSettings.h,
    refine: int = MeshSettings.refine,
    surface: str = "ses",
    probe: float = MeshSettings.probe,
    cavities: str = MeshSettings.cavities,
    degree: int = 2,
    comm: MPI.Comm | None = None,
) -> MolecularMesh:
    """Return the mesh that `solve` would make, for your own DOLFINx solver. Collective.

    Args:
        atoms: The same on every rank.
        medium: Its salt sets the distance of the outer boundary, and its `stern` adds a layer.
        h: Edge length on the surface, Å.
        refine: How many times to halve every edge after that, on all ranks and onto the exact surface.
        surface: "ses", "sas" or "vdw".
        probe: The solvent's radius, Å.
        cavities: Enclosed pockets stay "solvent", or become solute with "fill".
        degree: Of the elements that the mesh is for. Its cells are flat for 1, and else quadratic.
        comm: By default all ranks.
    """
    settings = Settings.from_options(
        h=h, refine=refine, surface=surface or "", probe=probe, cavities=cavities, degree=degree
    )
    comm = started_comm(comm)
    planned = plan.plan_mesh(atoms, checked_medium(atoms, medium), settings.mesh, degree)
    return pipeline.make_molecular_mesh(comm, planned)


def write_mesh(
    atoms: Atoms, path: Path, medium: Medium | None = None, *, comm: MPI.Comm | None = None, **options: Any
) -> MeshReport:
    """Write the mesh that `solve` would make, as .msh or .xdmf, whole or not at all. Collective."""
    settings = Settings.from_options(**options)
    comm = started_comm(comm)
    planned = plan.plan_mesh(atoms, checked_medium(atoms, medium), settings.mesh, settings.solver.degree)
    return pipeline.store_mesh(comm, path, planned)


def _require_apart(first: Atoms, second: Atoms) -> None:
    """Refuse partners that share a charge."""
    partner, _ = bins.nearest(second.positions, first.positions, CLASH)
    clash = (partner >= 0) & (first.charges != 0) & (second.charges[partner] != 0)
    if clash.any():
        atom = int(clash.argmax())
        raise InputError(
            f"the partners overlap: {first.describe(atom)} of the first lies on "
            f"{second.describe(int(partner[atom]))} of the second; give each in its place in the complex"
        )
