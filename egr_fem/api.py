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
    SURFACES,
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
from egr_fem.runtime.errors import InputError, require_choice
from egr_fem.runtime.lazy import LazyModule
from egr_fem.solver.engine import Engine, MeshSource, Progress, ready_comm

if TYPE_CHECKING:
    from mpi4py import MPI

    from egr_fem.geometry import bins
    from egr_fem.meshing import contact, molecular, pipeline, plan, precedent
    from egr_fem.meshing.molecular import MolecularMesh
    from egr_fem.model.mesh import MeshPlan
    from egr_fem.solver import warnings
else:
    warnings = LazyModule("solver.warnings")
    bins = LazyModule("geometry.bins")
    pipeline = LazyModule("meshing.pipeline")
    contact = LazyModule("meshing.contact")
    molecular = LazyModule("meshing.molecular")
    plan = LazyModule("meshing.plan")
    precedent = LazyModule("meshing.precedent")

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
    adapt: int = SolverSettings.adapt,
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
    contact_h: float | None = None,
    tolerance: float | None = None,
    refine: int | None = None,
    adapt: int = SolverSettings.adapt,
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
        contact_h: The edge length in Å where the partners meet, in all three meshes. By default it is `h`.

    All other keywords are those of `Solver`. Forces, the volume and the grid are the complex's only.
    """
    options = named_options(locals())
    for partner in (first, second):
        checked_medium(partner, medium)
    _require_apart(first, second)
    spots = None if contact_h is None else contact.contact_spots(first, second, contact_h)
    shared = precedent.Precedent(recording=True)
    with Engine(options, None, comm, progress, reuse=False, spots=spots, precedent=shared) as engine:
        whole = engine.solve(first + second, medium)
        spots = engine.plan.spots
        change = engine.nonlinear_change
    shared.recording = False
    # With the complex's edge lengths the partners get most of its triangles, so most of the error cancels.
    alone = options | {"h": whole.settings.mesh.h, "adapt": 0, "forces": False, "volume": False, "dx": None}
    with Engine(alone, None, comm, progress, reuse=False, spots=spots, precedent=shared) as engine:
        partners = []
        for partner in (first, second):
            partners.append(engine.solve(partner, medium))
            change -= engine.nonlinear_change
    return warnings.with_binding_warnings(Binding(whole, *partners), change)


def molecular_mesh(
    atoms: Atoms,
    medium: Medium | None = None,
    *,
    h: float = MeshSettings.h,
    refine: int = MeshSettings.refine,
    adapt: int = SolverSettings.adapt,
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
    options = named_options(locals())
    comm = ready_comm(comm)
    planned = _plan(atoms, medium, options, comm)
    return molecular.make_molecular_mesh(comm, planned)


def write_mesh(
    atoms: Atoms,
    path: str | os.PathLike[str],
    medium: Medium | None = None,
    *,
    h: float = MeshSettings.h,
    refine: int = MeshSettings.refine,
    adapt: int = SolverSettings.adapt,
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
    options = named_options(locals())
    comm = ready_comm(comm)
    planned = _plan(atoms, medium, options, comm)
    return pipeline.store_mesh(comm, Path(path), planned)


def _plan(atoms: Atoms, medium: Medium | None, options: dict[str, Any], comm: MPI.Comm) -> MeshPlan:
    """Return the plan of the mesh that `solve` would end with. An adapted one takes the solves."""
    require_choice("surface", options.get("surface"), SURFACES)
    if options["adapt"]:
        with Engine(options, None, comm, None, reuse=False) as engine:
            engine.solve(atoms, medium)
            return engine.plan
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
