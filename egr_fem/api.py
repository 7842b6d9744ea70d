"""The public calls for a single problem, which keep no state: a solve, a binding and a mesh."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, Never

import numpy.typing as npt

from egr_fem.model.atoms import Atoms
from egr_fem.model.medium import Medium
from egr_fem.model.requests import checked_medium
from egr_fem.model.result import Binding, MeshReport, Result
from egr_fem.model.settings import (
    Cavities,
    Degree,
    MeshSettings,
    Method,
    Procedure,
    RecoverySettings,
    Regularization,
    Settings,
    SolverSettings,
    SurfaceKind,
    named_options,
)
from egr_fem.runtime.environment import started_comm
from egr_fem.runtime.errors import InputError
from egr_fem.runtime.lazy import LazyModule
from egr_fem.solver.engine import Engine, MeshSource, Progress

if TYPE_CHECKING:
    from mpi4py import MPI

    from egr_fem.geometry import bins
    from egr_fem.meshing import pipeline, plan
    from egr_fem.model.mesh import MeshPlan, MolecularMesh
else:
    bins = LazyModule("geometry.bins")
    pipeline = LazyModule("meshing.pipeline")
    plan = LazyModule("meshing.plan")

CLASH = 0.05
"""Charges of two partners that lie within this distance, in Å, are one atom that was given twice."""


def solve(
    atoms: Atoms,
    medium: Medium | None = None,
    *,
    mesh: MeshSource | None = None,
    points: npt.ArrayLike | None = None,
    comm: MPI.Comm | None = None,
    progress: Progress | None = None,
    h: float | None = None,
    tolerance: float | None = None,
    refine: int | None = None,
    surface: SurfaceKind | None = None,
    probe: float | None = None,
    cavities: Cavities | None = None,
    degree: Degree = SolverSettings.degree,
    regularization: Regularization = SolverSettings.regularization,
    method: Method = RecoverySettings.method,
    procedure: Procedure = RecoverySettings.procedure,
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
        atoms: The molecule, which must be the same on every rank.
        medium: The dielectrics and the salt. By default ε is 2 inside and 80 outside, with no salt.
        points: Positions (n, 3) in Å at which to return the potential and its gradient.

    All other keywords are those of `Solver`.
    """
    with Engine(named_options(locals()), mesh, comm, progress, reuse=False) as engine:
        return engine.solve(atoms, medium, points)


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
    surface: SurfaceKind | None = None,
    probe: float | None = None,
    cavities: Cavities | None = None,
    degree: Degree = SolverSettings.degree,
    regularization: Regularization = SolverSettings.regularization,
    method: Method = RecoverySettings.method,
    procedure: Procedure = RecoverySettings.procedure,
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
        first: The atoms of one partner.
        second: The atoms of the other, placed as in the complex.
        medium: The dielectrics and the salt, as for `solve`.

    All other keywords are those of `Solver`. Forces, the volume and the grid are the complex's only.
    """
    options = named_options(locals())
    for partner in (first, second):
        checked_medium(partner, medium)
    _require_apart(first, second)
    whole = solve(first + second, medium, comm=comm, progress=progress, **options)
    # At the complex's h the partners get most of its triangles, so most of the error cancels.
    alone = options | {"h": whole.settings.mesh.h, "forces": False, "volume": False, "dx": None}
    with Engine(alone, None, comm, progress, reuse=False) as engine:
        return Binding(whole, engine.solve(first, medium), engine.solve(second, medium))


def molecular_mesh(
    atoms: Atoms,
    medium: Medium | None = None,
    *,
    h: float = MeshSettings.h,
    refine: int = MeshSettings.refine,
    surface: SurfaceKind | None = MeshSettings.surface,
    probe: float = MeshSettings.probe,
    cavities: Cavities = MeshSettings.cavities,
    degree: Degree = SolverSettings.degree,
    comm: MPI.Comm | None = None,
) -> MolecularMesh:
    """Return the mesh that `solve` would make, for your own DOLFINx solver. Collective.

    Args:
        atoms: The molecule, which must be the same on every rank.
        medium: Its salt sets the distance of the outer boundary, and its `stern` adds a layer.
        degree: The degree of the elements that the mesh is for. Its cells are flat for 1, and else quadratic.

    All other keywords are those of `Solver`.
    """
    planned = _plan(atoms, medium, named_options(locals()))
    return pipeline.make_molecular_mesh(started_comm(comm), planned)


def write_mesh(
    atoms: Atoms,
    path: str | os.PathLike[str],
    medium: Medium | None = None,
    *,
    h: float = MeshSettings.h,
    refine: int = MeshSettings.refine,
    surface: SurfaceKind | None = MeshSettings.surface,
    probe: float = MeshSettings.probe,
    cavities: Cavities = MeshSettings.cavities,
    degree: Degree = SolverSettings.degree,
    comm: MPI.Comm | None = None,
) -> MeshReport:
    """Write the mesh that `solve` would make to a file for `mesh=`, and report its quality. Collective.

    Args:
        atoms: The molecule, which must be the same on every rank.
        path: A name that ends in .msh or .xdmf. The file is written whole or not at all.
        medium: Its salt sets the distance of the outer boundary, and its `stern` adds a layer.

    All other keywords are those of `molecular_mesh`.
    """
    planned = _plan(atoms, medium, named_options(locals()))
    return pipeline.store_mesh(started_comm(comm), Path(path), planned)


def _plan(atoms: Atoms, medium: Medium | None, options: dict[str, Any]) -> MeshPlan:
    settings = Settings.from_options(**options)
    return plan.plan_mesh(atoms, checked_medium(atoms, medium), settings.mesh, settings.solver.degree)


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
