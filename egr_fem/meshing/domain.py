"""Getting a distributed mesh, made or read, and storing one. All functions are collective."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

from egr_fem.meshing import files
from egr_fem.meshing.build import build_mesh
from egr_fem.meshing.inspection import measure
from egr_fem.meshing.limits import machine_memory
from egr_fem.meshing.partition import partition
from egr_fem.meshing.stored_plan import parse_plan, plan_text
from egr_fem.meshing.volume.child import Gmsh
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


def make_domain(comm: MPI.Comm, plan: MeshPlan, meanwhile: Callable[[], None]) -> tuple[Domain, int]:
    """Return the planned mesh and its count of relaxed edges. Every rank calls `meanwhile` as it waits."""
    share, relaxed = _build_shares(comm, plan, meanwhile)
    return distribute.distribute(comm, share), relaxed


def make_molecular_mesh(comm: MPI.Comm, plan: MeshPlan) -> MolecularMesh:
    """Return the planned mesh for a user's own forms."""
    share, _ = _build_shares(comm, plan, require_dolfinx)
    return distribute.distribute_with_ghosts(comm, share)


def read_domain(comm: MPI.Comm, path: Path) -> tuple[Domain, MeshPlan | None]:
    """Return a file's mesh, and its plan if the file has one."""
    require_dolfinx()
    if files.is_xdmf(path):
        domain = files.read_xdmf(comm, path)
    else:
        share, _ = _shares(comm, lambda gmsh: (files.read_msh(gmsh, path), 0), require_dolfinx)
        domain = distribute.distribute(comm, share)
    cells = domain.mesh.topology.index_map(3).size_global
    return domain, from_root(comm, lambda: parse_plan(files.read_plan_text(path), cells, path))


def store_mesh(comm: MPI.Comm, path: Path, plan: MeshPlan) -> MeshReport:
    """Make the planned mesh and write its file, whole or not at all, on rank 0."""
    xdmf = files.is_xdmf(path)

    def work() -> MeshReport:
        with files.staged(path) as draft, Gmsh(require_dolfinx) as gmsh:
            mesh, relaxed = build_mesh(gmsh, plan, LARGER_MACHINE * machine_memory())
            domain = distribute.distribute(MPI.COMM_SELF, mesh)
            text = plan_text(plan, len(mesh.cells))
            if xdmf:
                files.write_xdmf(domain, text, draft)
            else:
                files.write_msh(gmsh, mesh, text, draft)
        return measure(domain, plan.center, relaxed)[0]

    return from_root(comm, work)


def _build_shares(comm: MPI.Comm, plan: MeshPlan, meanwhile: Callable[[], None]) -> tuple[Tetrahedra, int]:
    machines = dict(comm.allgather((MPI.Get_processor_name(), machine_memory())))
    return _shares(comm, lambda gmsh: build_mesh(gmsh, plan, sum(machines.values())), meanwhile)


def _shares(
    comm: MPI.Comm, source: Callable[[Gmsh], tuple[Tetrahedra, int]], meanwhile: Callable[[], None]
) -> tuple[Tetrahedra, int]:
    """Get a whole mesh on rank 0, and return this rank's share of it with the count of relaxed edges."""
    shares = None
    relaxed = 0
    with together(comm):
        if comm.rank == 0:
            with Gmsh(meanwhile) as gmsh:
                mesh, relaxed = source(gmsh)
            shares = partition(mesh, comm.size)
        else:
            meanwhile()
    return comm.scatter(shares), comm.bcast(relaxed)
