"""Getting a distributed mesh, made or read, and storing one. All functions are collective."""

from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

from egr_fem.meshing import files
from egr_fem.meshing.build import build_mesh
from egr_fem.meshing.inspection import inspect
from egr_fem.meshing.limits import machine_memory
from egr_fem.meshing.partition import partition
from egr_fem.meshing.volume.child import Gmsh
from egr_fem.model.atoms import Atoms
from egr_fem.model.medium import Medium
from egr_fem.model.mesh import Domain, Tetrahedra
from egr_fem.model.result import MeshReport
from egr_fem.model.settings import Settings
from egr_fem.runtime.collective import from_root, together
from egr_fem.runtime.environment import require_dolfinx


def make_domain(
    comm: MPI.Comm, atoms: Atoms, medium: Medium, settings: Settings, meanwhile: Callable[[], None]
) -> tuple[Domain, MeshReport]:
    """Mesh the molecule on rank 0, and spread the mesh. Every rank calls `meanwhile` while it waits."""
    memory = sum(dict(comm.allgather((MPI.Get_processor_name(), machine_memory()))).values())
    domain, relaxed = _spread(comm, lambda gmsh: build_mesh(gmsh, atoms, medium, settings, memory), meanwhile)
    return domain, inspect(domain, atoms, medium, relaxed)


def read_domain(comm: MPI.Comm, path: Path, atoms: Atoms, medium: Medium) -> tuple[Domain, MeshReport]:
    """Read a mesh, and check it against the atoms."""
    require_dolfinx()
    if files.is_xdmf(path):
        domain = files.read_xdmf(comm, path)
    else:
        domain = _spread(comm, lambda gmsh: (files.read_msh(gmsh, path), 0), lambda: None)[0]
    return domain, inspect(domain, atoms, medium, 0)


def store_mesh(comm: MPI.Comm, path: Path, atoms: Atoms, medium: Medium, settings: Settings) -> MeshReport:
    """Mesh the molecule and write the file, on rank 0."""
    xdmf = files.is_xdmf(path)

    def work() -> MeshReport:
        with files.staged(path) as draft, Gmsh() as gmsh:
            # No solve follows here, so the mesh may be one for a larger machine.
            mesh, relaxed = build_mesh(gmsh, atoms, medium, settings, 3 * machine_memory())
            domain = _join(MPI.COMM_SELF, mesh)
            report = inspect(domain, atoms, medium, relaxed)
            files.write_xdmf(domain, draft) if xdmf else files.write_msh(gmsh, mesh, draft)
        return report

    return from_root(comm, work)


def _spread(
    comm: MPI.Comm, source: Callable[[Gmsh], tuple[Tetrahedra, int]], meanwhile: Callable[[], None]
) -> tuple[Domain, int]:
    shares = None
    relaxed = 0
    with together(comm):
        if comm.rank == 0:
            with Gmsh(meanwhile) as gmsh:
                mesh, relaxed = source(gmsh)
            shares = partition(mesh, comm.size)
        else:
            meanwhile()
    return _join(comm, comm.scatter(shares)), comm.bcast(relaxed)


def _join(comm: MPI.Comm, share: Tetrahedra) -> Domain:
    require_dolfinx()
    from egr_fem.meshing.distribute import distribute

    return distribute(comm, share)
