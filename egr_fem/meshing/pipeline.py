"""Getting a distributed mesh, made or read, and storing one. All functions are collective."""

from pathlib import Path

from mpi4py import MPI

from egr_fem.meshing.build import flat_domain
from egr_fem.meshing.distributed import curving, distribute, refining
from egr_fem.meshing.gmsh.client import Gmsh
from egr_fem.meshing.memory import machine_memory, require_memory
from egr_fem.meshing.plan import Surfaces
from egr_fem.meshing.precedent import Precedent
from egr_fem.meshing.quality import count_relaxed, measure
from egr_fem.meshing.stored import msh, xdmf
from egr_fem.meshing.stored.plan_text import parse_plan, plan_text
from egr_fem.meshing.surface.triangulate import exact_surfaces
from egr_fem.model.diagnostics import MeshReport
from egr_fem.model.mesh import Domain, MeshPlan, Tetrahedra
from egr_fem.model.regions import INTERFACES
from egr_fem.runtime.collective import from_root, together
from egr_fem.runtime.staging import writing

LARGER_MACHINE = 3
"""A mesh that is only written may be for a machine with this many times the memory."""


def planned_surfaces(comm: MPI.Comm, plan: MeshPlan) -> Surfaces:
    """Return the exact surfaces of a plan. Most molecules that cannot be meshed are refused here."""
    nested = exact_surfaces(plan.atoms, plan.settings, plan.stern_radius, comm=comm)
    return dict(zip(INTERFACES, nested, strict=False))


def make_domain(
    comm: MPI.Comm, plan: MeshPlan, surfaces: Surfaces, precedent: Precedent | None = None
) -> Domain:
    """Return the planned mesh, for which the jobs of a `precedent` are reused where they apply."""
    return _build(comm, plan, surfaces, _memory(comm), precedent)


def read_domain(comm: MPI.Comm, path: Path) -> tuple[Domain, MeshPlan | None]:
    """Return a file's mesh, and its plan if the file has one."""

    def read_msh() -> Tetrahedra:
        with Gmsh() as gmsh:
            return msh.read_msh(gmsh, path)

    domain = xdmf.read_xdmf(comm, path) if msh.is_xdmf(path) else distribute.distribute(comm, read_msh)
    cells = domain.mesh.topology.index_map(3).size_global
    return domain, from_root(comm, lambda: parse_plan(msh.read_plan_text(path), cells, path))


def refine_domain(domain: Domain, plan: MeshPlan, surfaces: Surfaces, halvings: int) -> Domain:
    """Return the planned mesh, from one that lacks the last `halvings` of its refinements."""
    comm = domain.mesh.comm
    memory = _memory(comm)
    with together(comm):
        require_memory([*surfaces.values()], plan, memory)
    return _finish(domain, plan, surfaces, halvings)


def store_mesh(comm: MPI.Comm, path: Path, plan: MeshPlan) -> MeshReport:
    """Make the planned mesh and write its file, whole or not at all."""
    is_xdmf = msh.is_xdmf(path)
    surfaces = planned_surfaces(comm, plan)
    with msh.staged(comm, path) as draft:
        domain = _build(comm, plan, surfaces, LARGER_MACHINE * _memory(comm))
        report = measure(domain, plan.center, count_relaxed(domain, surfaces))
        text = plan_text(plan, report.cells)
        # One writer needs no file system that the ranks share, but a refined mesh may not fit on it.
        if is_xdmf and plan.settings.refine:
            with together(comm), writing(path):
                xdmf.write_xdmf(domain, text, draft)
        else:
            whole = distribute.collect(domain)
            with together(comm), writing(path):
                _write_alone(whole, text, draft)
    return report


def _write_alone(whole: Tetrahedra | None, text: str, path: Path) -> None:
    if whole is None:
        return
    if msh.is_xdmf(path):
        xdmf.write_xdmf(distribute.distribute(MPI.COMM_SELF, lambda: whole), text, path)
    else:
        with Gmsh() as gmsh:
            msh.write_msh(gmsh, whole, text, path)


def _build(
    comm: MPI.Comm, plan: MeshPlan, surfaces: Surfaces, memory: float, precedent: Precedent | None = None
) -> Domain:
    return _finish(
        flat_domain(comm, plan, [*surfaces.values()], memory, precedent), plan, surfaces, plan.settings.refine
    )


def _finish(domain: Domain, plan: MeshPlan, surfaces: Surfaces, halvings: int) -> Domain:
    for _ in range(halvings):
        domain = refining.refine(domain, surfaces)
    return curving.curve(domain, surfaces) if plan.degree > 1 else domain


def _memory(comm: MPI.Comm) -> float:
    """Return the bytes of the ranks' machines."""
    return sum(dict(comm.allgather((MPI.Get_processor_name(), machine_memory()))).values())
