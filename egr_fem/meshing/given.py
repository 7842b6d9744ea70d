"""A mesh that the user gives, as a file or in memory, checked against each problem in turn."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from egr_fem.geometry.surface import molecular_surface
from egr_fem.meshing.mesher import SuppliedMesh
from egr_fem.meshing.molecular import MolecularMesh, as_domain
from egr_fem.meshing.pipeline import planned_surfaces, read_domain, refine_domain
from egr_fem.meshing.quality import count_relaxed, gather_surface, lies_on, measure, outside_solute
from egr_fem.meshing.stored.compatibility import Demand, require_fit
from egr_fem.meshing.surface.shells import Shells
from egr_fem.model.atoms import Atoms
from egr_fem.model.diagnostics import MeshReport
from egr_fem.model.medium import Medium
from egr_fem.model.mesh import Domain, MeshPlan
from egr_fem.model.settings import Settings
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.errors import InputError


@dataclass(frozen=True, eq=False)
class _Content:
    """A given mesh, ready for the solver.

    Attributes:
        domain: The solver's own copy of the mesh.
        plan: What it was made for, or None if that is unknown or its nodes have been moved since.
        defaults: The options of the surface that it was made with, if they are known.
        center: The centre (3,) of the monopole in the condition on the outer boundary, in Å.
        report: Its counts and quality.
        shells: The triangles of its molecular surface on rank 0, and None on the other ranks.
        nodes: For a mesh in memory, the coordinates (n, 3) that the user's mesh had when it was copied.
    """

    domain: Domain
    plan: MeshPlan | None
    defaults: dict[str, Any]
    center: Floats
    report: MeshReport
    shells: Shells | None
    nodes: Floats | None


class GivenMesh:
    """Reads or copies a mesh once, and again only if the nodes of one in memory have moved.

    Args:
        comm: The ranks that share the mesh.
        source: The path of its file, or the mesh itself.
        chosen: The options of the mesh that the user has named; the mesh supplies the others. A mesh with
            fewer refinements than were chosen gets the rest.
    """

    def __init__(self, comm: MPI.Comm, source: Path | MolecularMesh, chosen: dict[str, Any]) -> None:
        self._comm = comm
        self._source = source
        self._chosen = chosen
        self._content: _Content | None = None

    def supply(
        self, atoms: Atoms, medium: Medium, settings: Settings, release: Callable[[], None]
    ) -> SuppliedMesh:
        """Return the mesh, or refuse it. `release` frees what rests on an outdated copy. Collective."""
        if self._has_moved():
            self.forget()
            release()
        origin = "kept" if self._content else "read"
        content = self._content or self._read(atoms)
        outside = outside_solute(self._comm, content.shells, atoms.positions)
        chosen = self._chosen if content.plan else content.defaults | self._chosen
        fit = require_fit(
            content.domain, content.plan, Demand(atoms, medium, chosen, settings.output.forces, outside)
        )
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

    def _has_moved(self) -> bool:
        if self._content is None or isinstance(self._source, Path):
            return False
        assert self._content.nodes is not None
        return any(
            self._comm.allgather(not np.array_equal(self._source.mesh.geometry.x, self._content.nodes))
        )

    def _read(self, atoms: Atoms) -> _Content:
        nodes = None
        if isinstance(self._source, Path):
            domain, plan = read_domain(self._comm, self._source)
        else:
            domain, plan = as_domain(self._source), self._source.plan
            nodes = self._source.mesh.geometry.x.copy()
        defaults = {}
        relaxed = 0
        if plan:
            surfaces = planned_surfaces(self._comm, plan)
            if lies_on(domain, surfaces):
                relaxed = count_relaxed(domain, surfaces)
            else:
                defaults = {name: getattr(plan.settings, name) for name in ("surface", "probe", "cavities")}
                plan = None
        if plan is None and self._chosen.get("refine"):
            name = f"the mesh {self._source}" if isinstance(self._source, Path) else "the mesh"
            raise InputError(
                f"cannot refine {name}: it does not record its exact surface, "
                "as one from `egr-fem mesh` does until its nodes are moved"
            )
        center = plan.center if plan else atoms.center
        report = measure(domain, center, relaxed)
        return _Content(domain, plan, defaults, center, report, gather_surface(domain), nodes)

    def _refined(self, content: _Content, refine: int) -> _Content:
        """Return the content with `refine` refinements in all. Its coarse surface still holds the charges."""
        assert content.plan
        plan = replace(content.plan, settings=replace(content.plan.settings, refine=refine))
        surfaces = planned_surfaces(self._comm, plan)
        domain = refine_domain(content.domain, plan, surfaces, refine - content.plan.settings.refine)
        report = measure(domain, plan.center, count_relaxed(domain, surfaces))
        return replace(content, domain=domain, plan=plan, report=report)
