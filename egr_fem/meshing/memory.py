"""An estimate of a run's peak memory, so that a run that cannot fit is refused before any meshing.

The estimate takes the number of facets from a sample of the surface and the edge lengths there, the number of
cells from that of the facets, and the bytes from the number of cells.

It omits the fixed memory of the interpreter and its libraries.
"""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from egr_fem.geometry.surface import Surface, depths
from egr_fem.geometry.vectors import spread_directions
from egr_fem.meshing.blocks.walls import longest_on_levels
from egr_fem.meshing.lipid import RIM_EDGE, RIM_SLOPE
from egr_fem.meshing.surface.sizing import STEEPEST, sizes_at, uniform, with_cones
from egr_fem.meshing.volume.fill import STEEPEST_H
from egr_fem.model.mesh import MeshPlan
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.collective import together
from egr_fem.runtime.errors import InputError

FACETS_PER_SQUARE = 2.2
"""The number of surface triangles on an area of h², as measured on proteins."""

CELLS_PER_FACET = 3.9
"""There are CELLS_PER_FACET / min(h, STEEPEST_H) tetrahedra for each surface triangle, with h in Å."""

BYTES_PER_CELL = {1: 1900, 2: 3400, 3: 6200}
"""The peak memory of a whole run in bytes per tetrahedron, for each degree of the elements."""

NONLINEAR_FACTOR = 1.8
"""Newton's method for the nonlinear equation takes this many times the memory of a linear solve."""

LAYER_WEIGHT = 0.15
"""A layer's outer surface counts with this share of its area. Its edges are longer, and it adds few cells."""

MESHING_BYTES_PER_CELL = 500
"""The memory for filling and partitioning, in bytes per tetrahedron before refinement. The ranks share it."""

MESHING_BYTES_PER_FACET = 1500
"""The memory for making the surface, in bytes per final triangle. The ranks share it too."""

CELLS_PER_LEVEL_SQUARE = 8.0
"""Far from the molecule, a level adds this many cells on each square of its longest graded length."""

SAMPLES = 5000
"""The number of sample points from which the area is estimated. Its error is then about 4 %."""

MARGIN = 0.8
"""A suggested h, or a number of simultaneous solves, may use at most this fraction of the memory."""

COARSENING_STEP = 1.05
"""The search for an h that fits multiplies h by this in each step."""

SAMPLE_LIFT = 1e-6
"""Sample points lie this far above their spheres, in Å, so that an exposed one is clearly outside."""


class Machine(NamedTuple):
    """One of the machines on which a run takes place.

    Attributes:
        memory: The bytes that the run may use there.
        ranks: The number of its ranks that run there.
    """

    memory: float
    ranks: int


def machine_memory(root: Path = Path("/")) -> int:
    """Return the machine's physical memory in bytes, or the limit of this job or container if that is lower.

    `root` is the directory below which /proc and /sys are looked for.
    """
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in _limit_files(root):
        with suppress(OSError, ValueError):  # A group without a limit has no file, or says "max".
            limits.append(int(path.read_text()))
    return min(limits)


def _limit_files(root: Path) -> Iterator[Path]:
    """Yield the files that may limit the memory of this process's control groups and of their parents."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        lines = ["0::/", "1:memory:/"]
    for line in lines:
        _, controllers, group = line.split(":", 2)
        # Version 2 has one tree, which names no controller; version 1 has a tree for each.
        if not controllers:
            tree = ""
            name = "memory.max"
        elif "memory" in controllers.split(","):
            tree = controllers
            name = "memory.limit_in_bytes"
        else:
            continue
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            yield root / "sys/fs/cgroup" / tree / folder / name


def require_room(comm: MPI.Comm, surfaces: list[Surface], plan: MeshPlan, memory: float) -> None:
    """Raise an InputError if these ranks cannot mesh the plan, or solve it in `memory` bytes. Collective."""
    ranks = comm.gather((MPI.Get_processor_name(), machine_memory()))
    with together(comm):
        if ranks:
            require_memory(surfaces, plan, memory, machines_of(ranks))


def solves_that_fit(surfaces: list[Surface], plan: MeshPlan, machines: Sequence[Machine]) -> int:
    """Return how many solves of this plan fit in memory at once: at least one, and at most one per rank."""
    _, cells = _counts(_sampled(surfaces, plan), plan, plan.settings.h)
    each = _run_bytes(plan, cells)
    ranks = sum(machine.ranks for machine in machines)
    memory_per_rank = min(machine.memory / machine.ranks for machine in machines)
    return max(1, ranks // math.ceil(each / (MARGIN * memory_per_rank)))


def machines_of(ranks: Sequence[tuple[str, float]]) -> list[Machine]:
    """Return the distinct machines, given the machine's name and memory for each rank in order."""
    machines: dict[str, Machine] = {}
    for name, memory in ranks:
        known = machines.get(name, Machine(memory, 0))
        machines[name] = Machine(min(known.memory, memory), known.ranks + 1)
    return list(machines.values())


def require_memory(
    surfaces: list[Surface], plan: MeshPlan, memory: float, machines: Sequence[Machine] = ()
) -> None:
    """Raise an InputError if the plan does not fit in memory. The message suggests an h that does.

    Args:
        surfaces: The plan's exact surfaces.
        plan: What the mesh is made for.
        memory: The bytes of all machines together, since the solve is distributed over them.
        machines: The machines that will make the mesh. Each must have room for the shares of its ranks.
            There are none if the mesh exists already.
    """
    sample = _sampled(surfaces, plan)
    refinements = plan.settings.refine
    ranks = sum(machine.ranks for machine in machines)

    def largest_need(h: float) -> _Need:
        facets, cells = _counts(sample, plan, h)
        needs = [_Need(_run_bytes(plan, cells), memory, whole=True)]
        shared = facets * MESHING_BYTES_PER_FACET + cells * MESHING_BYTES_PER_CELL
        needs += [_Need(shared * each.ranks / ranks, each.memory, whole=False) for each in machines]
        return max(needs, key=lambda need: need.ratio)

    h = plan.settings.h
    radii = surfaces[0].radii - surfaces[0].probe
    # Beyond this h the atoms' radii limit the edge lengths, so a larger h saves no memory.
    coarsest = STEEPEST * float(np.average(radii, weights=radii**2))
    need = largest_need(min(h, coarsest))
    if need.ratio <= 1:
        return
    # Spots and levels may need too much for any h, so the search needs an end.
    while largest_need(h).ratio > MARGIN and h <= coarsest:
        h *= COARSENING_STEP
    digits = 1 - math.floor(math.log10(h))
    remedy = f"h = {math.ceil(h * 10**digits) / 10**digits:g} would fit"
    if h > coarsest:
        other = "more machines or a lower degree" if need.whole else "a larger machine, or more machines"
        remedy = f"no h would fit, so use {other}"
    elif not need.whole:
        remedy += ", and refining that mesh would spread it over all machines"
    if refinements:
        remedy = f"with refine {refinements}, {remedy}"
    where = "" if need.whole else " on one of the machines that make it"
    raise InputError(
        f"the mesh would need about {need.needed / 1e9:.3g} GB of memory{where} at h = {plan.settings.h:g}, "
        f"and there are {need.available / 1e9:.3g} GB; {remedy}"
    )


def _run_bytes(plan: MeshPlan, cells: float) -> float:
    """Estimate the peak memory of a whole run on a mesh that has this many cells before refinement."""
    linear = 8.0**plan.settings.refine * cells * BYTES_PER_CELL[plan.degree]
    return NONLINEAR_FACTOR * linear if plan.nonlinear else linear


class _Sample(NamedTuple):
    """Points that are spread evenly over the solute's surface. Lengths are in Å.

    Attributes:
        area: The area of a single surface that would need as many cells as the nested ones, in Å².
        at_spots: The edge length (n,) that the plan's spots ask for at each point, or infinity.
        from_faces: The distance (n,) of each point from the nearer face of a membrane, or infinity.
    """

    area: float
    at_spots: Floats
    from_faces: Floats


def _sampled(surfaces: list[Surface], plan: MeshPlan) -> _Sample:
    (area, points), *layers = map(_accessible_area, surfaces)
    at_spots = np.full(len(points), np.inf)
    if len(plan.spots):
        h = plan.settings.h
        lengths = sizes_at(
            with_cones(uniform(h), plan.spots[:, :3], plan.spots[:, 3], plan.spots[:, 4]), points
        )
        at_spots[lengths < h] = lengths[lengths < h]
    faces = plan.levels if plan.membrane else np.empty(0)
    from_faces = np.abs(points[:, 2:] - faces).min(axis=1, initial=np.inf)
    return _Sample(area + LAYER_WEIGHT * sum(layer for layer, _ in layers), at_spots, from_faces)


def _counts(sample: _Sample, plan: MeshPlan, h: float) -> tuple[float, float]:
    """Estimate the numbers of facets and of cells that the plan's mesh would have with this h."""
    edges = np.minimum(np.minimum(sample.at_spots, RIM_EDGE * h + RIM_SLOPE * sample.from_faces), h)
    facets = FACETS_PER_SQUARE * sample.area * float(np.sum(edges**-2.0)) / max(len(edges), 1)
    squares = len(plan.levels) * math.pi * (plan.far_radius / longest_on_levels(plan.levels)) ** 2
    return facets, facets * CELLS_PER_FACET / min(h, STEEPEST_H) + CELLS_PER_LEVEL_SQUARE * squares


class _Need(NamedTuple):
    """The bytes needed and available, either for the `whole` run or on one machine during meshing."""

    needed: float
    available: float
    whole: bool

    @property
    def ratio(self) -> float:
        return self.needed / self.available


def _accessible_area(surface: Surface) -> tuple[float, Floats]:
    """Estimate the area of the union of the inflated balls, which is close to the surface's own.

    Also return the points (n, 3) of the surface below those samples that lie on the union's boundary.
    """
    areas = 4 * np.pi * surface.radii**2
    balls = np.searchsorted(areas.cumsum(), (np.arange(SAMPLES) + 0.5) / SAMPLES * areas.sum())
    normals = spread_directions(SAMPLES)
    points = surface.centers[balls] + (surface.radii[balls, None] + SAMPLE_LIFT) * normals
    # Only the sign of the depth matters, so the search can be short.
    exposed = depths(surface._replace(probe=0.0), points, 1000 * SAMPLE_LIFT) < 0
    return float(areas.sum() * exposed.mean()), (points - surface.probe * normals)[exposed]
