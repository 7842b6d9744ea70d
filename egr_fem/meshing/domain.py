"""Getting a distributed mesh, made or read, and storing one. All functions are collective."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

from egr_fem.geometry.surface import Surface
from egr_fem.meshing import files
from egr_fem.meshing.build import flat_mesh
from egr_fem.meshing.inspection import count_relaxed, measure
from egr_fem.meshing.limits import machine_memory
from egr_fem.meshing.partition import partition
from egr_fem.meshing.stored_plan import parse_plan, plan_text
from egr_fem.meshing.surface.triangulate import exact_surfaces
from egr_fem.meshing.volume.child import Gmsh
from egr_fem.meshing.volume.curving import curve
from egr_fem.model.mesh import Domain, MeshPlan, MolecularMesh, Tetrahedra
from egr_fem.model.result import MeshReport
from egr_fem.runtime.collective import from_root, together
from egr_fem.runtime.environment import require_dolfinx
from egr_fem.runtime.lazy import LazyModule

if TYPE_CHECKING:
    from egr_fem.meshing import distribute
else:
    distribute = LazyModule("meshing.distribute")

LARGER_MACHINE = 3
"""A mesh that is only written may be for a machine with this many times the memory."""


def planned_surfaces(comm: MPI.Comm, plan: MeshPlan) -> list[Surface]:
    """Return the plan's `exact_surfaces`; this refuses most bad molecules."""
    with together(comm):
        return exact_surfaces(plan.atoms, plan.settings, plan.stern_radius)


def make_domain(
    comm: MPI.Comm, plan: MeshPlan, surfaces: list[Surface], meanwhile: Callable[[], None]
) -> Domain:
    """Return the planned mesh. A rank calls `meanwhile` as it waits."""
    return distribute.distribute(comm, _build_share(comm, plan, surfaces, meanwhile))


def make_molecular_mesh(comm: MPI.Comm, plan: MeshPlan) -> MolecularMesh:
    """Return the planned mesh for a user's own forms."""
    share = _build_share(comm, plan, planned_surfaces(comm, plan), require_dolfinx)
    return distribute.distribute_with_ghosts(comm, share)


def read_domain(comm: MPI.Comm, path: Path) -> tuple[Domain, MeshPlan | None]:
    """Return a file's mesh, and its plan if the file has one."""
    require_dolfinx()

    def read_msh() -> Tetrahedra:
        with Gmsh() as gmsh:
            return files.read_msh(gmsh, path)

    if files.is_xdmf(path):
        domain = files.read_xdmf(comm, path)
    else:
        domain = distribute.distribute(comm, _scattered(comm, read_msh))
    cells = domain.mesh.topology.index_map(3).size_global
    return domain, from_root(comm, lambda: parse_plan(files.read_plan_text(path), cells, path))


def store_mesh(comm: MPI.Comm, path: Path, plan: MeshPlan) -> MeshReport:
    """Make the planned mesh and write its file, whole or not at all, on rank 0."""
    xdmf = files.is_xdmf(path)
    surfaces = planned_surfaces(comm, plan)

    def work() -> MeshReport:
        with files.staged(path) as draft:
            flat = flat_mesh(
                MPI.COMM_SELF, plan, surfaces, LARGER_MACHINE * machine_memory(), require_dolfinx
            )
            mesh = _curved(flat, plan, surfaces)
            domain = distribute.distribute(MPI.COMM_SELF, mesh)
            text = plan_text(plan, len(mesh.cells))
            if xdmf:
                files.write_xdmf(domain, text, draft)
            else:
                with Gmsh() as gmsh:
                    files.write_msh(gmsh, mesh, text, draft)
        return measure(domain, plan.center, count_relaxed(domain, surfaces))[0]

    return from_root(comm, work)


def _build_share(
    comm: MPI.Comm, plan: MeshPlan, surfaces: list[Surface], meanwhile: Callable[[], None]
) -> Tetrahedra:
    machines = dict(comm.allgather((MPI.Get_processor_name(), machine_memory())))
    flat = flat_mesh(comm, plan, surfaces, sum(machines.values()), meanwhile)
    return _scattered(comm, lambda: _curved(flat, plan, surfaces))


def _curved(flat: Tetrahedra | None, plan: MeshPlan, surfaces: list[Surface]) -> Tetrahedra:
    assert flat
    return curve(flat, surfaces) if plan.degree > 1 else flat


def _scattered(comm: MPI.Comm, source: Callable[[], Tetrahedra]) -> Tetrahedra:
    """Get a whole mesh on rank 0, and return this rank's share of it."""
    with together(comm):
        shares = partition(source(), comm.size) if comm.rank == 0 else None
    share: Tetrahedra = comm.scatter(shares)
    return share
