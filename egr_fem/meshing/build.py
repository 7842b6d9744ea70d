"""From a plan to flat cells: the mesher's steps in order, with further attempts if one fails."""

import logging
from collections.abc import Callable

from mpi4py import MPI

from egr_fem.geometry.surface import Surface
from egr_fem.meshing.limits import require_memory
from egr_fem.meshing.surface.triangulate import triangulate
from egr_fem.meshing.volume.child import Gmsh
from egr_fem.meshing.volume.fill import DELAUNAY, HXT, fill
from egr_fem.model.mesh import MeshPlan, Tetrahedra
from egr_fem.runtime.collective import together
from egr_fem.runtime.errors import NumericalError

log = logging.getLogger(__name__)

ATTEMPTS = 4


def flat_mesh(
    comm: MPI.Comm, plan: MeshPlan, surfaces: list[Surface], memory: float, meanwhile: Callable[[], None]
) -> Tetrahedra | None:
    """Return the whole mesh of flat cells on rank 0. Collective.

    Args:
        surfaces: The plan's `exact_surfaces`.
        memory: The bytes that the run may use.
        meanwhile: Called by a rank that would otherwise wait.
    """
    with together(comm):
        if comm.rank == 0:
            with Gmsh(meanwhile) as gmsh:
                return build_mesh(gmsh, plan, surfaces, memory)
        meanwhile()
    return None


def build_mesh(gmsh: Gmsh, plan: MeshPlan, surfaces: list[Surface], memory: float) -> Tetrahedra:
    """Return the mesh of flat cells, made by this rank alone."""
    require_memory(surfaces, plan, memory)
    for attempt in range(ATTEMPTS):
        try:
            triangulation = triangulate(surfaces, plan.atoms, plan.settings, plan.stern_radius, attempt)
        except NumericalError as problem:
            failure = f"meshing failed while triangulating the surface: {problem}"
            log.info(failure)
            continue
        for algorithm in (HXT, DELAUNAY):
            try:
                return fill(gmsh, triangulation, plan, algorithm)
            except NumericalError as problem:
                failure = f"meshing failed while filling the volume: {problem}"
                log.info(failure)
    raise NumericalError(f"{failure}. That was the last of {ATTEMPTS} attempts; try a slightly different h")
