"""A mesh for each problem in turn: made, read from a file, or kept or moved from the problem before."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from egr_fem.geometry.surface import Surface, molecular_surface
from egr_fem.meshing.pipeline import make_domain, planned_surfaces, read_domain, refine_domain
from egr_fem.meshing.plan import (
    Surfaces,
    covering,
    plan_mesh,
    reaches,
    resolves,
    same_molecule,
    same_surfaces,
)
from egr_fem.meshing.quality import count_relaxed, gather_surface, measure, outside_solute
from egr_fem.meshing.stored.compatibility import Demand, require_fit
from egr_fem.meshing.surface.shells import Shells
from egr_fem.model.atoms import Atoms
from egr_fem.model.medium import Medium
from egr_fem.model.mesh import MOLECULAR_SURFACE, Domain, MeshPlan
from egr_fem.model.result import MeshReport
from egr_fem.model.settings import MeshSettings, Settings
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.errors import InputError
from egr_fem.runtime.lazy import LazyModule

if TYPE_CHECKING:
    from egr_fem.meshing import morphing
else:
    morphing = LazyModule("meshing.morphing")


@dataclass(frozen=True, eq=False)
class SuppliedMesh:
    """A mesh that fits a problem.

    Attributes:
        origin: Whether the mesh was "made", "read", "kept" or "moved".
        domain: The mesh.
        report: Its counts and quality.
        settings: The settings that it was made with.
        center: The centre (3,) of the monopole in the condition on its outer boundary, in Å.
        surface: The exact molecular surface, or None if the mesh's interface is another.
        warnings: Reasons to doubt that it suits the problem.
    """

    origin: str
    domain: Domain
    report: MeshReport
    settings: MeshSettings
    center: Floats
    surface: Surface | None
    warnings: tuple[str, ...] = ()


class Mesher:
    """Makes meshes, and keeps or morphs the last one for as long as it suits the problems."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._last: tuple[MeshPlan, Surfaces, SuppliedMesh] | None = None
        self._morpher: morphing.Morpher | None = None

    def supply(
        self, atoms: Atoms, medium: Medium, settings: Settings, release: Callable[[], None]
    ) -> SuppliedMesh:
        """Return a mesh; before making one, call `release` to free what rests on the last. Collective."""
        plan = plan_mesh(atoms, medium, settings.mesh, settings.solver.degree)
        in_place = self._last is not None and same_surfaces(self._last[0], plan)
        if self._last and in_place:
            if self._suits(self._last[0], plan, self._last[1]):
                return replace(self._last[2], origin="kept")
            plan = covering(self._last[0], plan)
        # This refuses most bad molecules, and does so while the last mesh is still there.
        surfaces = planned_surfaces(self._comm, plan)
        if not in_place and (moved := self._moved(plan, surfaces)):
            return moved
        self.forget()
        release()
        return self._keep("made", make_domain(self._comm, plan, surfaces), plan, surfaces)

    def forget(self) -> None:
        """Let go of the last mesh."""
        self._last = None
        self._morpher = None

    def _moved(self, plan: MeshPlan, surfaces: Surfaces) -> SuppliedMesh | None:
        if self._last is None or not same_molecule(self._last[0], plan):
            return None
        domain = self._last[2].domain
        self._morpher = self._morpher or morphing.Morpher(domain, *self._last[:2])
        self._last = None  # From here on, the nodes may no longer be those of the last plan.
        moved = self._morpher.morph(plan, surfaces)
        if moved is None or not self._suits(moved, plan, surfaces):
            return None
        return self._keep("moved", domain, moved, surfaces)

    def _keep(self, origin: str, domain: Domain, plan: MeshPlan, surfaces: Surfaces) -> SuppliedMesh:
        report = measure(domain, plan.center, count_relaxed(domain, surfaces))
        self._last = (
            plan,
            surfaces,
            SuppliedMesh(origin, domain, report, plan.settings, plan.center, surfaces[MOLECULAR_SURFACE]),
        )
        return self._last[2]

    def _suits(self, made: MeshPlan, wanted: MeshPlan, surfaces: Surfaces) -> bool:
        # Rank 0 decides, since ranks on unlike processors might round a close case differently.
        return bool(
            self._comm.bcast(reaches(made, wanted) and resolves(made, wanted, surfaces[MOLECULAR_SURFACE]))
        )


@dataclass(frozen=True, eq=False)
class _Content:
    """A file's mesh, with its plan if it has one, and on rank 0 the triangles of its molecular surface."""

    domain: Domain
    plan: MeshPlan | None
    center: Floats
    report: MeshReport
    shells: Shells | None


class GivenMesh:
    """Reads a mesh once, and checks it against each problem.

    `chosen` holds those of the mesh's settings that the user named; the file supplies the others.
    A mesh with fewer refinements than were chosen gets the rest.
    """

    def __init__(self, comm: MPI.Comm, path: Path, chosen: dict[str, Any]) -> None:
        self._comm = comm
        self._path = path
        self._chosen = chosen
        self._content: _Content | None = None

    def supply(self, atoms: Atoms, medium: Medium, settings: Settings, _: Callable[[], None]) -> SuppliedMesh:
        """Return the file's mesh, or refuse it. Collective."""
        origin = "kept" if self._content else "read"
        content = self._content or self._read(atoms)
        outside = outside_solute(self._comm, content.shells, atoms.positions)
        demand = Demand(atoms, medium, self._chosen, settings.output.forces, outside)
        fit = require_fit(content.domain, content.plan, demand)
        if content.plan and settings.mesh.refine > content.plan.settings.refine:
            content = self._refined(content, settings.mesh.refine)
            fit = replace(fit, settings=replace(fit.settings, refine=settings.mesh.refine))
        surface = molecular_surface(atoms, fit.settings) if fit.settings.surface else None
        self._content = content
        return SuppliedMesh(
            origin, content.domain, content.report, fit.settings, content.center, surface, fit.warnings
        )

    def forget(self) -> None:
        """Let go of the mesh."""
        self._content = None

    def _read(self, atoms: Atoms) -> _Content:
        domain, plan = read_domain(self._comm, self._path)
        if plan is None and self._chosen.get("refine"):
            raise InputError(
                f"cannot refine the mesh {self._path}: it does not record its exact surface, "
                "as one from `egr-fem mesh` does"
            )
        center = plan.center if plan else atoms.center
        relaxed = count_relaxed(domain, planned_surfaces(self._comm, plan)) if plan else 0
        return _Content(domain, plan, center, measure(domain, center, relaxed), gather_surface(domain))

    def _refined(self, content: _Content, refine: int) -> _Content:
        """Return the content with `refine` refinements in all; its coarse surface still holds the charges."""
        assert content.plan
        plan = replace(content.plan, settings=replace(content.plan.settings, refine=refine))
        surfaces = planned_surfaces(self._comm, plan)
        domain = refine_domain(content.domain, plan, surfaces, refine - content.plan.settings.refine)
        report = measure(domain, plan.center, count_relaxed(domain, surfaces))
        return replace(content, domain=domain, plan=plan, report=report)
