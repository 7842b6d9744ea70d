"""The mesher's steps in order, on one rank, with further attempts if one fails."""

import logging

from egr_fem.meshing.limits import require_memory
from egr_fem.meshing.surface.triangulate import exact_surfaces, triangulate
from egr_fem.meshing.volume.child import Gmsh
from egr_fem.meshing.volume.curving import curve
from egr_fem.meshing.volume.fill import DELAUNAY, HXT, fill
from egr_fem.model.atoms import Atoms
from egr_fem.model.medium import Medium
from egr_fem.model.mesh import Tetrahedra
from egr_fem.model.settings import Settings
from egr_fem.runtime.errors import NumericalError

log = logging.getLogger(__name__)

ATTEMPTS = 4


def build_mesh(
    gmsh: Gmsh, atoms: Atoms, medium: Medium, settings: Settings, memory: float
) -> tuple[Tetrahedra, int]:
    """Return the mesh, and how many of its edges were relaxed; `memory` is the bytes that the run may use."""
    surfaces = exact_surfaces(atoms, settings.mesh, medium.stern)
    require_memory(surfaces, settings, memory)
    for attempt in range(ATTEMPTS):
        try:
            surface = triangulate(surfaces, atoms, settings.mesh, medium.stern, attempt)
        except NumericalError as problem:
            log.info(failure := f"meshing failed while triangulating the surface: {problem}")
            continue
        for algorithm in (HXT, DELAUNAY):
            try:
                flat = fill(gmsh, surface, atoms, medium, settings.mesh.h, algorithm)
            except NumericalError as problem:
                log.info(failure := f"meshing failed while filling the volume: {problem}")
                continue
            return curve(flat, surfaces) if settings.solver.degree > 1 else (flat, 0)
    raise NumericalError(f"{failure}. That was the last of {ATTEMPTS} attempts; try a slightly different h")
