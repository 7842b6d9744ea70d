"""A mesh for each problem in turn: made anew, or kept or morphed from the problem before."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from mpi4py import MPI

from egr_fem.geometry.surface import Surface
from egr_fem.meshing import morphing
from egr_fem.meshing.pipeline import make_domain, planned_surfaces
from egr_fem.meshing.plan import (
    Surfaces,
    covering,
    plan_mesh,
    reaches,
    resolves,
    same_molecule,
    same_surfaces,
)
from egr_fem.meshing.precedent import Precedent
from egr_fem.meshing.quality import count_relaxed, measure
from egr_fem.model.atoms import Atoms
from egr_fem.model.diagnostics import MeshReport
from egr_fem.model.medium import Medium
from egr_fem.model.mesh import MOLECULAR_SURFACE, Domain, MeshPlan
from egr_fem.model.settings import MeshSettings, Settings
from egr_fem.runtime.arrays import Floats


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
    """Makes meshes, and keeps or morphs the last one for as long as it suits the problems.

    Args:
        comm: The ranks that share each mesh.
        spots: Places where every new mesh gets shorter edges, as in `MeshPlan`.
        precedent: The jobs of a related molecule's mesh, which new meshes reuse or record.
    """

    def __init__(
        self, comm: MPI.Comm, spots: Floats | None = None, precedent: Precedent | None = None
    ) -> None:
        self._comm = comm
        self._spots = spots
        self._precedent = precedent
        self._last: tuple[MeshPlan, Surfaces, SuppliedMesh] | None = None
        self._morpher: morphing.Morpher | None = None

    def supply(
        self, atoms: Atoms, medium: Medium, settings: Settings, release: Callable[[], None]
    ) -> SuppliedMesh:
        """Return a mesh; before making one, call `release` to free what rests on the last. Collective."""
        plan = plan_mesh(atoms, medium, settings.mesh, settings.solver.degree)
        plan = plan if self._spots is None else replace(plan, spots=self._spots)
        in_place = self._last is not None and same_surfaces(self._last[0], plan)
        if self._last and in_place:
            if self._suits(self._last[0], plan, self._last[1]):
                return replace(self._last[2], origin="kept")
            plan = covering(self._last[0], plan)
        # This refuses most bad molecules, and does so while the last mesh is still there.
        surfaces = planned_surfaces(self._comm, plan)
        if not in_place and (moved := self._moved(plan, surfaces)):
            return moved
        return self._make(plan, surfaces, release)

    def remake(self, plan: MeshPlan, release: Callable[[], None]) -> SuppliedMesh:
        """Make the mesh of a plan that differs from the last one only in its edge lengths. Collective."""
        assert self._last
        return self._make(plan, self._last[1], release)

    @property
    def plan(self) -> MeshPlan:
        """The plan of the last mesh."""
        assert self._last
        return self._last[0]

    def forget(self) -> None:
        """Let go of the last mesh."""
        self._last = None
        self._morpher = None

    def _make(self, plan: MeshPlan, surfaces: Surfaces, release: Callable[[], None]) -> SuppliedMesh:
        self.forget()
        release()
        return self._keep("made", make_domain(self._comm, plan, surfaces, self._precedent), plan, surfaces)

    def _moved(self, plan: MeshPlan, surfaces: Surfaces) -> SuppliedMesh | None:
        # Morphing carries the whole mesh along with the molecule, and would take a slab's faces with it.
        if self._last is None or plan.membrane or not same_molecule(self._last[0], plan):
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
