"""The public calls for a single problem, which keep no state: a solve, a binding and a mesh."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, Never

import numpy.typing as npt

from egr_fem.model.atoms import Atoms
from egr_fem.model.diagnostics import MeshReport
from egr_fem.model.docstrings import shares_arguments
from egr_fem.model.medium import Medium
from egr_fem.model.requests import checked_medium
from egr_fem.model.result import Binding, Result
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
from egr_fem.runtime.errors import require_choice
from egr_fem.runtime.lazy import LazyModule
from egr_fem.solver.engine import Engine, MeshSource, Progress, ready_comm
from egr_fem.solver.solver import Solver

if TYPE_CHECKING:
    from mpi4py import MPI

    from egr_fem.meshing import molecular, pipeline, plan
    from egr_fem.meshing.molecular import MolecularMesh
    from egr_fem.model.mesh import MeshPlan
    from egr_fem.solver import binding as bindings
else:
    bindings = LazyModule("solver.binding")
    pipeline = LazyModule("meshing.pipeline")
    molecular = LazyModule("meshing.molecular")
    plan = LazyModule("meshing.plan")


@shares_arguments(Solver)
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

    The options are those of `Solver`.

    Args:
        atoms: The molecule, which must be the same on every rank.
        medium: The dielectrics and the salt. By default ε is 2 inside and 80 outside, with no salt.
        points: Positions (n, 3) in Å at which to return the potential and its gradient.

    Returns:
        The energies and the surface field, with the further results that the options ask for.

    Raises:
        InputError: On every rank, for a molecule, mesh or option that cannot be used.
        NumericalError: On every rank, if a stage fails.

    Examples:
        Born's formula gives this ion the energy K q² (1/80 − 1/2)/(2a) = −40.47 kcal/mol.

        >>> ion = egr_fem.Atoms(positions=[[0, 0, 0]], charges=[1], radii=[2])
        >>> result = egr_fem.solve(ion, egr_fem.Medium(eps_solute=2, eps_solvent=80))
        >>> print(f"{result.solvation_energy:.1f}")
        -40.5
    """
    with Engine(named_options(locals()), mesh, comm, progress, reuse=False) as engine:
        return engine.solve(atoms, medium, points)


@shares_arguments(Solver)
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

    The options are those of `Solver`. Forces, the volume and the grid are computed for the complex only.

    Args:
        first: The atoms of one partner.
        second: The atoms of the other, placed as in the complex.
        medium: The dielectrics and the salt, as for `solve`.
        contact_h: The edge length in Å where the partners meet, in all three meshes. By default it is `h`.
        surface: The molecular surface: solvent-excluded ("ses", the default), solvent-accessible ("sas") or
            van der Waals ("vdw").
        refine: How many times every edge is halved after meshing, with new nodes put on the exact surface.

    Returns:
        The three results, and the changes of their energies on binding.

    Examples:
        Solvation opposes the binding of two ions, and their Coulomb energy favours it.

        >>> sodium = egr_fem.Atoms([[0, 0, 0]], [1], [1.4])
        >>> chloride = egr_fem.Atoms([[2.8, 0, 0]], [-1], [2.0])
        >>> bound = egr_fem.binding(sodium, chloride, egr_fem.Medium(salt=0.15))
        >>> print(bound.coulomb_energy < 0 < bound.solvation_energy)
        True
    """
    options = named_options(locals())
    return bindings.solve_binding(first, second, medium, options, comm, progress)


@shares_arguments(binding)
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

    Returns:
        The DOLFINx mesh with the tags of its cells and facets.

    Examples:
        >>> atoms = egr_fem.read_pqr("meshes/amino_acids/ASP.pqr")
        >>> data = egr_fem.molecular_mesh(atoms, egr_fem.Medium(salt=0.15), h=1.0)
        >>> solute_cells = data.cell_tags.find(1)
        >>> surface_facets = data.facet_tags.find(1)
    """
    options = named_options(locals())
    comm = ready_comm(comm)
    planned = _plan(atoms, medium, options, comm)
    return molecular.make_molecular_mesh(comm, planned)


@shares_arguments(molecular_mesh)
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

    Returns:
        The size and the quality of the mesh.

    Examples:
        >>> atoms = egr_fem.read_pqr("meshes/amino_acids/ASP.pqr")
        >>> report = egr_fem.write_mesh(atoms, "aspartate.msh", h=1.0)
        >>> egr_fem.solve(atoms, mesh="aspartate.msh").effort.mesh
        'read'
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
