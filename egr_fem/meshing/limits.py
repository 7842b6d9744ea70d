"""Refusing a mesh that cannot fit in memory, before any of it is made."""

import math
import os
from pathlib import Path

from mpi4py import MPI

import numpy as np

from egr_fem.geometry.surface import Surface, depths
from egr_fem.geometry.vectors import spread_directions
from egr_fem.meshing.surface.sizing import STEEPEST
from egr_fem.meshing.volume.fill import STEEPEST_H
from egr_fem.model.mesh import MeshPlan
from egr_fem.runtime.collective import together
from egr_fem.runtime.errors import InputError

BYTES_PER_CELL = {1: 1500, 2: 3500, 3: 12000}
"""Peak memory of a whole run for each tetrahedron, by the element's degree."""

SAMPLES = 20_000
"""Points that estimate the area, to about 2 %."""


def machine_memory() -> int:
    """Return the bytes of this machine, or of its container if that has fewer."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in map(Path, ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")):
        if path.exists() and (text := path.read_text().strip()).isdecimal():
            limits.append(int(text))
    return min(limits)


def require_room(comm: MPI.Comm, surfaces: list[Surface], plan: MeshPlan, memory: float) -> None:
    """Refuse a plan that does not fit. Collective."""
    with together(comm):
        if comm.rank == 0:
            require_memory(surfaces, plan, memory)


def require_memory(surfaces: list[Surface], plan: MeshPlan, memory: float) -> None:
    """Refuse a plan that needs more than `memory` bytes, and name an h that does not."""
    area = 8**plan.settings.refine * sum(map(_accessible_area, surfaces))  # Cells go as the area.
    h = plan.settings.h
    degree = plan.degree
    radii = surfaces[0].radii - surfaces[0].probe
    coarsest = STEEPEST * float(np.average(radii, weights=radii**2))
    if (need := _bytes(area, min(h, coarsest), degree)) <= memory:
        return
    while _bytes(area, h, degree) > 0.8 * memory:
        h *= 1.05
    digits = 1 - math.floor(math.log10(h))
    remedy = f"h = {math.ceil(h * 10**digits) / 10**digits:g} would fit"
    if h > coarsest:
        remedy = "no h would fit, so use more machines or a lower degree"
    if plan.settings.refine:
        remedy = f"with refine {plan.settings.refine}, {remedy}"
    raise InputError(
        f"the mesh would need about {need / 1e9:.3g} GB of memory at h = {plan.settings.h:g}, and there are "
        f"{memory / 1e9:.3g} GB; {remedy}"
    )


def _bytes(area: float, h: float, degree: int) -> float:
    """Return the memory of a run; the factors are those of meshes of proteins."""
    facets = 2.2 * area / h / h
    return facets * 4.5 / min(h, STEEPEST_H) * BYTES_PER_CELL[degree]


def _accessible_area(surface: Surface) -> float:
    """Estimate the area of the union of the inflated balls, which is near the molecular surface's."""
    areas = 4 * np.pi * surface.radii**2
    balls = np.searchsorted(areas.cumsum(), (np.arange(SAMPLES) + 0.5) / SAMPLES * areas.sum())
    points = surface.centers[balls] + (surface.radii[balls, None] + 1e-6) * spread_directions(SAMPLES)
    return float(areas.sum() * np.mean(depths(surface._replace(probe=0.0), points, 1e-3) < 0))
