"""The mesher's steps in order, on one rank, with further attempts if one fails."""

import logging

from egr_fem.meshing.limits import require_memory
from egr_fem.meshing.surface.triangulate import exact_surfaces, triangulate
from egr_fem.meshing.volume.child import Gmsh
from egr_fem.meshing.volume.curving import curve
from egr_fem.meshing.volume.fill import DELAUNAY, HXT, fill
from egr_fem.model.mesh import MeshPlan, Tetrahedra
from egr_fem.runtime.errors import NumericalError

log = logging.getLogger(__name__)

ATTEMPTS = 4


def build_mesh(gmsh: Gmsh, plan: MeshPlan, memory: float) -> tuple[Tetrahedra, int]:
    """Return the mesh, and how many of its edges were relaxed; `memory` is the bytes that the run may use."""
    surfaces = exact_surfaces(plan.atoms, plan.settings, plan.stern_radius)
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
                flat = fill(gmsh, triangulation, plan, algorithm)
            except NumericalError as problem:
                failure = f"meshing failed while filling the volume: {problem}"
                log.info(failure)
                continue
            return curve(flat, surfaces) if plan.degree > 1 else (flat, 0)
    raise NumericalError(f"{failure}. That was the last of {ATTEMPTS} attempts; try a slightly different h")
