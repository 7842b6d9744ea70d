"""From a plan to a mesh of flat cells: the mesher's steps in order, with retries if one fails."""

import logging
from contextlib import ExitStack

from mpi4py import MPI

from egr_fem.geometry.surface import Surface
from egr_fem.meshing.gmsh.client import Gmsh
from egr_fem.meshing.memory import require_room
from egr_fem.meshing.surface.triangulate import triangulate
from egr_fem.meshing.volume.fill import DELAUNAY, HXT, fill
from egr_fem.model.mesh import MeshPlan, Tetrahedra
from egr_fem.runtime.collective import together
from egr_fem.runtime.errors import NumericalError

log = logging.getLogger(__name__)

ATTEMPTS = 4
"""The surface is triangulated at most this many times, each time from another grid."""


def flat_mesh(comm: MPI.Comm, plan: MeshPlan, surfaces: list[Surface], memory: float) -> Tetrahedra | None:
    """Return the whole mesh of flat cells on rank 0; it is the same on any number of ranks. Collective.

    Args:
        comm: The ranks that share the work.
        plan: What the mesh is made for.
        surfaces: The plan's exact surfaces, from the inside out.
        memory: The bytes that the run may use.
    """
    with ExitStack() as stack:
        with together(comm):
            # Rank 0 always has a job for gmsh; the others have one only if the molecule is large.
            gmsh = stack.enter_context(Gmsh(early=comm.rank == 0))
        require_room(comm, surfaces, plan, memory)
        for attempt in range(ATTEMPTS):
            try:
                triangulation = triangulate(comm, surfaces, plan.atoms, plan.settings, attempt, plan.spots)
            except NumericalError as problem:
                failure = f"meshing failed while triangulating the surface: {problem}"
                log.info(failure)
                continue
            for algorithm in (HXT, DELAUNAY):
                try:
                    return fill(comm, gmsh, triangulation, plan, algorithm)
                except NumericalError as problem:
                    failure = f"meshing failed while filling the volume: {problem}"
                    log.info(failure)
    raise NumericalError(f"{failure}. That was the last of {ATTEMPTS} attempts; try a slightly different h")
