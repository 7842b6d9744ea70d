"""Refusing a mesh that cannot fit in memory, before any of it is made."""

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
from egr_fem.meshing.surface.sizing import STEEPEST
from egr_fem.meshing.volume.fill import MOST_JOBS, STEEPEST_H
from egr_fem.model.mesh import MeshPlan
from egr_fem.runtime.collective import together
from egr_fem.runtime.errors import InputError

FACETS_PER_SQUARE = 2.2
"""Triangles on an area of h², in meshes of proteins."""

CELLS_PER_FACET = 4.5
"""Å. Divided by h, or by `STEEPEST_H` if that is less, it gives the tetrahedra for each triangle."""

BYTES_PER_CELL = {1: 1500, 2: 3500, 3: 12000}
"""Peak memory of a whole run for each tetrahedron, by the element's degree."""

MESHING_BYTES_PER_CELL = 1300
"""Peak memory of gmsh and of the rank that takes its answer, for each tetrahedron before any refinement."""

MESHING_BYTES_PER_FACET = 1500
"""What every rank holds while the surface is made, for each of its final triangles."""

SAMPLES = 5000
"""Points that estimate the area, to about 4 %."""

MARGIN = 0.8
"""Share of the memory that an h may need if we are to name it."""


class Machine(NamedTuple):
    """The bytes that a machine has for us, how many ranks it runs, and whether gmsh may run on it."""

    memory: float
    ranks: int
    fills: bool


def machine_memory(root: Path = Path("/")) -> int:
    """Return the bytes of this machine, or of this process's job or container if that has fewer."""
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
    """Refuse a plan that these ranks cannot mesh, or whose run needs more than `memory`. Collective."""
    ranks = comm.gather((MPI.Get_processor_name(), machine_memory()))
    with together(comm):
        if ranks:
            require_memory(surfaces, plan, memory, machines_of(ranks))


def solves_that_fit(surfaces: list[Surface], plan: MeshPlan, machines: Sequence[Machine]) -> int:
    """Return how many such solves the machines can hold at once: at least one, and at most one a rank."""
    _, cells = _counts(sum(map(_accessible_area, surfaces)), plan.settings.h)
    each = 8**plan.settings.refine * cells * BYTES_PER_CELL[plan.degree]
    ranks = sum(machine.ranks for machine in machines)
    least_a_rank = min(machine.memory / machine.ranks for machine in machines)
    return max(1, ranks // math.ceil(each / (MARGIN * least_a_rank)))


def machines_of(ranks: Sequence[tuple[str, float]]) -> list[Machine]:
    """Return the machines of ranks that are given in order, each by its machine's name and bytes."""
    machines: dict[str, Machine] = {}
    for rank, (name, memory) in enumerate(ranks):
        known = machines.get(name, Machine(memory, 0, rank < MOST_JOBS))
        machines[name] = Machine(min(known.memory, memory), known.ranks + 1, known.fills)
    return list(machines.values())


def require_memory(
    surfaces: list[Surface], plan: MeshPlan, memory: float, machines: Sequence[Machine] = ()
) -> None:
    """Refuse a plan that does not fit, and name an h that does.

    Args:
        surfaces: The plan's `exact_surfaces`.
        memory: The bytes of all machines, over which the solve is spread.
        machines: Those on which the mesh is still to be made.
    """
    area = sum(map(_accessible_area, surfaces))
    refinements = plan.settings.refine

    def tightest(h: float) -> _Need:
        facets, cells = _counts(area, h)
        needs = [_Need(8**refinements * cells * BYTES_PER_CELL[plan.degree], memory, whole=True)]
        for machine in machines:
            wanted = machine.ranks * facets * MESHING_BYTES_PER_FACET
            wanted += machine.fills * cells * MESHING_BYTES_PER_CELL
            needs.append(_Need(wanted, machine.memory, whole=False))
        return max(needs, key=lambda need: need.share)

    h = plan.settings.h
    radii = surfaces[0].radii - surfaces[0].probe
    coarsest = STEEPEST * float(np.average(radii, weights=radii**2))
    need = tightest(min(h, coarsest))
    if need.share <= 1:
        return
    while tightest(h).share > MARGIN:
        h *= 1.05
    digits = 1 - math.floor(math.log10(h))
    remedy = f"h = {math.ceil(h * 10**digits) / 10**digits:g} would fit"
    if h > coarsest:
        other = "more machines or a lower degree" if need.whole else "a larger machine, or fewer ranks on it"
        remedy = f"no h would fit, so use {other}"
    elif not need.whole:
        remedy += ", and refining that mesh would spread it over all machines"
    if refinements:
        remedy = f"with refine {refinements}, {remedy}"
    where = "" if need.whole else " on one of the machines that make it"
    raise InputError(
        f"the mesh would need about {need.wanted / 1e9:.3g} GB of memory{where} at h = {plan.settings.h:g}, "
        f"and there are {need.present / 1e9:.3g} GB; {remedy}"
    )


def _counts(area: float, h: float) -> tuple[float, float]:
    """Return about how many facets and cells a surface of this area gets."""
    facets = FACETS_PER_SQUARE * area / h / h
    return facets, facets * CELLS_PER_FACET / min(h, STEEPEST_H)


class _Need(NamedTuple):
    """Bytes wanted and present: for the `whole` run, or else on one machine while the mesh is made."""

    wanted: float
    present: float
    whole: bool

    @property
    def share(self) -> float:
        return self.wanted / self.present


def _accessible_area(surface: Surface) -> float:
    """Estimate the area of the union of the inflated balls, which is near the molecular surface's."""
    areas = 4 * np.pi * surface.radii**2
    balls = np.searchsorted(areas.cumsum(), (np.arange(SAMPLES) + 0.5) / SAMPLES * areas.sum())
    points = surface.centers[balls] + (surface.radii[balls, None] + 1e-6) * spread_directions(SAMPLES)
    return float(areas.sum() * np.mean(depths(surface._replace(probe=0.0), points, 1e-3) < 0))
