"""The stages of a solve in order, and the state that one solve leaves for the next."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy.typing as npt

from egr_fem.model.atoms import Atoms
from egr_fem.model.diagnostics import ErrorEstimate
from egr_fem.model.grid import grid_around
from egr_fem.model.medium import Medium
from egr_fem.model.requests import checked_medium, checked_points, require_support
from egr_fem.model.result import Functions, Result
from egr_fem.model.settings import MeshSettings, Settings, options_of
from egr_fem.runtime.environment import require_dolfinx, started_comm
from egr_fem.runtime.errors import InputError, NumericalError
from egr_fem.runtime.lazy import LazyModule
from egr_fem.solver import tolerance

if TYPE_CHECKING:
    from mpi4py import MPI

    from egr_fem.meshing import given, mesher, molecular
    from egr_fem.model.mesh import MeshPlan
    from egr_fem.runtime import stopwatch
    from egr_fem.runtime.arrays import Floats
    from egr_fem.solver import adaptivity, discretization, error_estimates, warnings
    from egr_fem.solver.related import Related
else:
    # These load on first use, so that bad input is refused before the slow libraries have loaded.
    error_estimates = LazyModule("solver.error_estimates")
    discretization = LazyModule("solver.discretization")
    warnings = LazyModule("solver.warnings")
    adaptivity = LazyModule("solver.adaptivity")
    given = LazyModule("meshing.given")
    molecular = LazyModule("meshing.molecular")
    mesher = LazyModule("meshing.mesher")
    stopwatch = LazyModule("runtime.stopwatch")

type Progress = Callable[[str], None]
type MeshSource = str | os.PathLike[str] | molecular.MolecularMesh
type _Attempt = tuple[mesher.SuppliedMesh, discretization.Solved]


class Engine:
    """Meshes, solves, recovers and analyses. `Solver`, `solve` and `binding` are thin layers on this class.

    All methods are collective.

    Args:
        options: The options that the user has named. With a tolerance, an h among them is the first to try.
        mesh: A mesh to use instead of making one.
        comm: The ranks that share the work; by default all.
        progress: It is called with the name of each stage as that starts.
        reuse: Whether a solve keeps its mesh and matrix for the next. If not, it frees the matrix before
            recovery, which lowers the peak of memory.
        spots: Places where each new mesh gets shorter edges, as in `MeshPlan`.
        related: The work that this engine's solves share with those of related molecules.
    """

    def __init__(
        self,
        options: Mapping[str, Any],
        mesh: MeshSource | None,
        comm: MPI.Comm | None,
        progress: Progress | None,
        *,
        reuse: bool,
        spots: Floats | None = None,
        related: Related | None = None,
    ) -> None:
        self._settings = Settings.from_options(**options)
        if "tolerance" in options and "h" not in options:
            degree = self._settings.solver.degree
            self._use_h(tolerance.first_h(options["tolerance"], degree, self._settings.mesh.refine))
        if progress is not None and not callable(progress):
            raise InputError(
                f"progress must be a function of the stage's name, not {type(progress).__name__}"
            )
        self._progress = progress
        self._reuse = reuse
        self._spots = spots
        self._related = related
        self._meshes: mesher.Mesher | given.GivenMesh
        if mesh is None:
            self._comm = ready_comm(comm)
            self._meshes = mesher.Mesher(self._comm, spots, related.meshing if related else None)
        else:
            self._comm, source = _checked_source(mesh, comm)
            self._meshes = given.GivenMesh(self._comm, source, options_of(MeshSettings, options))
        self._discretization: discretization.Discretization | None = None
        self._solved: discretization.Solved | None = None
        # This is false from the moment a solve may change the kept mesh or matrix until that solve ends.
        self._reusable = True

    def solve(self, atoms: Atoms, medium: Medium | None, points: npt.ArrayLike | None = None) -> Result:
        """Run all stages that the options ask for."""
        medium = checked_medium(atoms, medium)
        require_support(medium, self._settings)
        sites = None if points is None else checked_points(points)
        output = self._settings.output
        grid = grid_around(atoms, output.dx) if output.dx else None
        # After an exception the mesh may have moved without its matrix, so nothing that was kept is trusted.
        if not all(self._comm.allgather(self._reusable)):
            self.close()
        watch = stopwatch.Stopwatch(self._comm, self._progress)
        self._solved = None
        (mesh, solved), missed = self._solve_to_tolerance(atoms, medium, watch)
        for _ in range(self._settings.solver.adapt if mesh.origin == "made" else 0):
            plan = self._adapted_plan(solved, watch)
            del mesh, solved  # The finer mesh needs their memory.
            mesh, solved = self._mesh_and_solve(atoms, medium, watch, plan)
        on_mesh = self._discretization
        assert on_mesh
        if self._related and self._related.solution is None:
            self._related.meshing.recording = False
            self._related.solution = on_mesh.equation.as_guess()
        if not self._reuse:
            on_mesh.destroy()
        with watch.stage("recover"):
            recovered = on_mesh.recover(solved)
            result = on_mesh.result(solved, recovered, mesh.report, mesh.origin)
        if output.forces:
            with watch.stage("forces"):
                result = on_mesh.with_forces(solved, recovered, result)
        if output.per_atom:
            with watch.stage("shares"):
                result = replace(result, per_atom=on_mesh.per_atom(solved, recovered, result))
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
        self._reusable = self._reuse
        doubts = mesh.warnings + missed + warnings.find_warnings(result, solved.solution)
        readings: dict[str, Any] = watch.read()
        return replace(result, warnings=doubts, effort=replace(result.effort, **readings))

    @property
    def plan(self) -> MeshPlan:
        """The plan of the mesh that was made for the last solve."""
        assert isinstance(self._meshes, mesher.Mesher)
        return self._meshes.plan

    @property
    def nonlinear_change(self) -> float:
        """The estimate of how much the nonlinear equation would add to the last energy, in kcal/mol."""
        assert self._solved
        return self._solved.solution.nonlinear_change

    def functions(self) -> Functions:
        """Return the last finite element solution as DOLFINx functions."""
        if self._discretization is None or self._solved is None:
            raise InputError("there is no solution yet: call solve first, and functions before close")
        return self._discretization.functions(self._solved)

    def close(self) -> None:
        """Free the mesh and the PETSc objects."""
        self._reusable = False
        self._release()
        self._meshes.forget()
        self._reusable = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        # Freeing is collective, and only our own errors are known to have reached every rank.
        if kind is None or issubclass(kind, InputError | NumericalError) or self._comm.size == 1:
            self.close()

    def _adapted_plan(self, solved: discretization.Solved, watch: stopwatch.Stopwatch) -> MeshPlan:
        assert self._discretization
        with watch.stage("recover"):
            return adaptivity.adapted(self.plan, self._discretization.recover(solved).field, self._comm)

    def _mesh_and_solve(
        self, atoms: Atoms, medium: Medium, watch: stopwatch.Stopwatch, plan: MeshPlan | None = None
    ) -> _Attempt:
        """Solve on the mesh of a `plan`, or else on one that suits the problem."""
        with watch.stage("mesh"):
            was_reusable = self._reusable
            self._reusable = False
            try:
                if plan and isinstance(self._meshes, mesher.Mesher):
                    mesh = self._meshes.remake(plan, self._release)
                else:
                    mesh = self._meshes.supply(atoms, medium, self._settings, self._release)
            except InputError:
                self._reusable = was_reusable  # A refused problem changes no mesh that is still kept.
                raise
        with watch.stage("solve"):
            if self._discretization is None:
                self._discretization = discretization.Discretization(mesh.domain, mesh.center, self._settings)
                if self._related and self._related.solution:
                    self._discretization.equation.start_from(self._related.solution)
            elif mesh.origin == "moved":
                self._discretization.update_geometry(mesh.center)
            settings = replace(self._settings, mesh=mesh.settings)
            try:
                return mesh, self._discretization.solve(atoms, medium, settings, mesh.surface)
            except NumericalError:
                self._reusable = True  # An iteration that fails leaves the mesh and the matrix in step.
                raise

    def _solve_to_tolerance(
        self, atoms: Atoms, medium: Medium, watch: stopwatch.Stopwatch
    ) -> tuple[_Attempt, tuple[str, ...]]:
        """Solve on ever finer meshes until the tolerance is met; return a warning too if it cannot be."""
        mesh, solved = self._mesh_and_solve(atoms, medium, watch)
        is_given = not isinstance(self._meshes, mesher.Mesher)
        for tries in itertools.count(1):
            figures = solved.settings, solved.solution.energy, solved.energy_error
            h = tolerance.needed_h(*figures)
            if h is None:
                break
            if obstacle := tolerance.obstacle(h / 2**mesh.settings.refine, tries, is_given):
                return (mesh, solved), (tolerance.shortfall(*figures, obstacle),)
            del mesh, solved  # The finer mesh needs their memory.
            self._use_h(h)
            try:
                mesh, solved = self._mesh_and_solve(atoms, medium, watch)
            except (InputError, NumericalError) as problem:
                self._use_h(figures[0].mesh.h)
                warning = tolerance.shortfall(*figures, str(problem))
                return self._mesh_and_solve(atoms, medium, watch), (warning,)
        return (mesh, solved), ()

    def _use_h(self, h: float) -> None:
        self._settings = replace(self._settings, mesh=replace(self._settings.mesh, h=h))

    def _release(self) -> None:
        """Free all that rests on the last mesh."""
        kept = self._discretization
        self._discretization = None
        self._solved = None
        if kept:
            kept.destroy()

    def _estimate_error(self, result: Result) -> ErrorEstimate:
        options = error_estimates.second_options(result.settings)
        spots = self._spots
        if spots is not None:
            # The edges at the spots change by the same factor as all others.
            spots = spots * [1, 1, 1, *[options["h"] / result.settings.mesh.h] * 2]
        with Engine(options, None, self._comm, None, reuse=False, spots=spots) as second:
            return error_estimates.compare(result, second.solve(result.atoms, result.medium))


def ready_comm(comm: MPI.Comm | None) -> MPI.Comm:
    """Return `comm` or all ranks, once PETSc has started and DOLFINx has loaded. Collective."""
    if comm is not None and not hasattr(comm, "allgather"):
        raise InputError(f"comm must be an mpi4py communicator, not {type(comm).__name__}")
    comm = started_comm(comm)
    require_dolfinx()
    return comm


def _checked_source(
    mesh: MeshSource, comm: MPI.Comm | None
) -> tuple[MPI.Comm, Path | molecular.MolecularMesh]:
    """Return the ranks that solve on a given mesh, and its path or the mesh itself."""
    if isinstance(mesh, str | os.PathLike):
        return ready_comm(comm), Path(mesh)
    if not hasattr(mesh, "cell_tags") or not isinstance(mesh, molecular.MolecularMesh):
        raise InputError(
            f"mesh must be the path of a .msh or .xdmf file, or a MolecularMesh, not {type(mesh).__name__}; "
            "MolecularMesh(mesh, cell_tags, facet_tags) wraps a DOLFINx mesh"
        )
    if comm is not None and (comm.size, comm.rank) != (mesh.mesh.comm.size, mesh.mesh.comm.rank):
        raise InputError("comm must hold the ranks over which the mesh is spread; it may be left out")
    return ready_comm(mesh.mesh.comm), mesh
