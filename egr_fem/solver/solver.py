"""The stages in order: mesh, solve, recover, and what follows from the field."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Never, Self

import numpy.typing as npt

from egr_fem.model.atoms import Atoms
from egr_fem.model.grid import grid_around
from egr_fem.model.medium import Medium
from egr_fem.model.requests import checked_medium, checked_points
from egr_fem.model.result import ErrorEstimate, Functions, Result
from egr_fem.model.settings import MeshSettings, Settings, named_options, options_of
from egr_fem.runtime.environment import require_dolfinx, started_comm
from egr_fem.runtime.errors import InputError, NumericalError
from egr_fem.runtime.lazy import LazyModule
from egr_fem.solver import tolerance as accuracy

if TYPE_CHECKING:
    from mpi4py import MPI

    from egr_fem.meshing import mesher
    from egr_fem.runtime import stopwatch
    from egr_fem.solver import discretization, error_estimates, warnings
else:
    # Meshing starts at once, and DOLFINx loads on a core that gmsh leaves free.
    error_estimates = LazyModule("solver.error_estimates")
    discretization = LazyModule("solver.discretization")
    warnings = LazyModule("solver.warnings")
    mesher = LazyModule("meshing.mesher")
    stopwatch = LazyModule("runtime.stopwatch")

type Progress = Callable[[str], None]
type _Attempt = tuple[mesher.Supplied, discretization.Solved]


class Solver:
    """Solves one problem after another, and keeps whatever the next leaves valid. All calls are collective.

    For other charges it keeps the mesh, the matrix, the preconditioner and the patches of the fits; for
    another medium, all but the matrix. If the atoms have moved a little, it moves the mesh with them.
    Use it in a `with` block, or call `close`, to free what it keeps.

    Args:
        mesh: A .msh or .xdmf file to use instead of meshing. It supplies h, surface, probe and cavities.
        comm: By default all ranks.
        progress: Called on every rank with the name of each stage as it starts.
        h: Edge length on the surface, Å; 0.65 by default.
        tolerance: In place of h: the relative error of the solvation energy to stay within.
        refine: How many times to halve every edge, on all ranks and onto the exact surface; 0 by default.
            A `mesh` from `egr-fem mesh` is refined as often as it still lacks.
        surface: "ses" (the default), "sas" or "vdw".
        probe: The solvent's radius, Å; 1.4 by default.
        cavities: Enclosed pockets stay "solvent" (the default), or become solute with "fill".
        degree: Of the finite elements: 1, 2 or 3.
        regularization: How the point charges leave the equation: "solute", "harmonic" or "global".
        method: The basis of the fits: "harmonic", "enriched" or "ppr".
        procedure: The sides that are fitted: "coupled", "solvent", "solute" or "independent".
        layers: Of cells in a fit's patch.
        neighbors: How many of the nearest nodes to take instead.
        charges: How many of the nearest charges enrich a fit.
        cutoff: How far those may lie, Å.
        solute_weight: Of the solute's side in a coupled fit.
        forces: Whether to give the force on each atom.
        volume: Whether to give the potential on the mesh.
        dx: The spacing of a grid to give it on, Å.
        estimate_error: Whether to solve on a second mesh too, and estimate the errors from both.
        per_atom: Whether to give each atom's reaction potential and share of the energies.
        nonpolar: Whether to give the accessible area A, and the term γ A + b.
        surface_tension: γ, kcal/(mol Å²); 0.00542 by default.
        nonpolar_offset: b, kcal/mol; 0.92 by default.

    Raises:
        InputError: On every rank, for a molecule, mesh or option that cannot be used.
        NumericalError: On every rank, if a stage fails.
    """

    _keeps_equation = True

    def __init__(
        self,
        *,
        mesh: str | os.PathLike[str] | None = None,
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
    ) -> None:
        options = named_options(locals())
        self._settings = Settings.from_options(**options)
        if tolerance is not None:
            self._use_h(accuracy.first_h(tolerance, degree, self._settings.mesh.refine))
        self._comm = started_comm(comm)
        self._progress = progress
        self._meshes: mesher.Mesher | mesher.MeshFile
        if mesh is None:
            self._meshes = mesher.Mesher(self._comm, _load_stages)
        else:
            self._meshes = mesher.MeshFile(self._comm, Path(mesh), options_of(MeshSettings, options))
        self._stages: discretization.Stages | None = None
        self._solved: discretization.Solved | None = None

    def solve(
        self, atoms: Atoms, medium: Medium | None = None, *, points: npt.ArrayLike | None = None
    ) -> Result:
        """Solve for a molecule's potential, energy and surface field.

        Args:
            atoms: The same on every rank.
            medium: By default ε 2 in ε 80, with no salt.
            points: (n, 3), Å, the same on every rank, at which to give potential and gradient.
        """
        medium = checked_medium(atoms, medium)
        sites = None if points is None else checked_points(points)
        output = self._settings.output
        grid = grid_around(atoms, output.dx) if output.dx else None
        watch = stopwatch.Stopwatch(self._comm, self._progress)
        self._solved = None
        (mesh, solved), missed = self._solve_to_tolerance(atoms, medium, watch)
        on_mesh = self._stages
        assert on_mesh
        if not self._keeps_equation:
            on_mesh.destroy()
        with watch.stage("recover"):
            recovered = on_mesh.recover(solved)
            result = on_mesh.result(solved, recovered, mesh.report, mesh.origin)
        if output.forces:
            with watch.stage("forces"):
                result = replace(result, forces=on_mesh.forces(solved, recovered, result))
        if output.per_atom:
            with watch.stage("shares"):
                result = replace(result, per_atom=on_mesh.per_atom(solved, recovered))
        if output.nonpolar:
            with watch.stage("areas"):
                result = replace(result, nonpolar=on_mesh.nonpolar(solved))
        if sites is not None or grid or output.volume:
            with watch.stage("sample"):
                result = on_mesh.sampler(solved, recovered).added_to(result, sites, grid)
        if output.estimate_error:
            with watch.stage("estimate"):
                result = replace(result, error_estimate=self._estimate_error(result))
        self._solved = solved
        doubts = mesh.warnings + missed + warnings.find_warnings(result)
        seconds, memory = watch.read()
        return replace(
            result, warnings=doubts, effort=replace(result.effort, seconds=seconds, memory_gb=memory)
        )

    def functions(self) -> Functions:
        """Return the last finite element solution as DOLFINx functions, for `recover` or your own forms."""
        if self._stages is None or self._solved is None:
            raise InputError("there is no solution yet: call solve first, and functions before close")
        return self._stages.functions(self._solved)

    def close(self) -> None:
        """Free the mesh and the PETSc objects. Results stay valid, and a later `solve` starts afresh."""
        self._release()
        self._meshes.forget()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        # Freeing is collective, and only our own errors are known to have reached every rank.
        if kind is None or issubclass(kind, InputError | NumericalError) or self._comm.size == 1:
            self.close()

    def _mesh_and_solve(self, atoms: Atoms, medium: Medium, watch: stopwatch.Stopwatch) -> _Attempt:
        with watch.stage("mesh"):
            mesh = self._meshes.supply(atoms, medium, self._settings, self._release)
            _load_stages()
        with watch.stage("solve"):
            if self._stages and mesh.origin == "moved":
                self._stages.follow(mesh.center)
            self._stages = self._stages or discretization.Stages(mesh.domain, mesh.center, self._settings)
            solved = self._stages.solve(
                atoms, medium, replace(self._settings, mesh=mesh.settings), mesh.surface
            )
        return mesh, solved

    def _solve_to_tolerance(
        self, atoms: Atoms, medium: Medium, watch: stopwatch.Stopwatch
    ) -> tuple[_Attempt, tuple[str, ...]]:
        """Solve on finer meshes until the tolerance is met, if there is one; else return a warning too."""
        mesh, solved = self._mesh_and_solve(atoms, medium, watch)
        given = isinstance(self._meshes, mesher.MeshFile)
        for tries in itertools.count(1):
            figures = solved.settings, solved.solution.energy, solved.energy_error
            h = accuracy.needed_h(*figures)
            if h is None:
                break
            if obstacle := accuracy.obstacle(h / 2**mesh.settings.refine, tries, given):
                return (mesh, solved), (accuracy.shortfall(*figures, obstacle),)
            del mesh, solved  # Their memory is needed now.
            self._use_h(h)
            try:
                mesh, solved = self._mesh_and_solve(atoms, medium, watch)
            except (InputError, NumericalError) as problem:
                self._use_h(figures[0].mesh.h)
                return self._mesh_and_solve(atoms, medium, watch), (
                    accuracy.shortfall(*figures, str(problem)),
                )
        return (mesh, solved), ()

    def _use_h(self, h: float) -> None:
        self._settings = replace(self._settings, mesh=replace(self._settings.mesh, h=h))

    def _release(self) -> None:
        if self._stages:
            self._stages.destroy()
        self._stages = None
        self._solved = None

    def _estimate_error(self, result: Result) -> ErrorEstimate:
        options = error_estimates.second_settings(result.settings).options()
        with Solver(comm=self._comm, **options) as second:
            return error_estimates.compare(result, second.solve(result.atoms, result.medium))


def _load_stages() -> None:
    """Load what follows meshing; it takes a second, which a waiting rank can spare."""
    require_dolfinx()
    discretization.load()
