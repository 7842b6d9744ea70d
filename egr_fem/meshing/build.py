"""From a plan to a mesh of flat cells: the mesher's steps in order, with retries if one fails."""

import logging
from collections.abc import Iterator
from contextlib import nullcontext

from mpi4py import MPI

import numpy as np

from egr_fem.geometry.mapping import centroids
from egr_fem.geometry.surface import Surface
from egr_fem.meshing.blocks import layout
from egr_fem.meshing.distributed.distribute import domain_of, mesh_of
from egr_fem.meshing.distributed.node_motion import Move, move_nodes
from egr_fem.meshing.distributed.partition import partition
from egr_fem.meshing.gmsh.client import Gmsh
from egr_fem.meshing.lipid import rim_spots, with_lipid
from egr_fem.meshing.memory import require_room
from egr_fem.meshing.precedent import Precedent
from egr_fem.meshing.surface.sheets import Triangulation
from egr_fem.meshing.surface.triangulate import triangulate
from egr_fem.meshing.volume.fill import FlatMesh, fill
from egr_fem.model.mesh import Domain, MeshPlan
from egr_fem.runtime.collective import together
from egr_fem.runtime.errors import NumericalError

log = logging.getLogger(__name__)

ATTEMPTS = 4
"""The surface is triangulated at most this many times, each time from another grid."""

BOXES = 2
"""Each triangulation is cut by at most this many sets of planes, before it is filled without a box."""

LEAST_VOLUME = 0.5
WANTED_VOLUME = 0.7
"""When the vertices that the cut has displaced return to their surface, each cell keeps the first share of
its volume, and below the second the other vertices make way. No later step would mend a new sliver."""

FLATTEST = 0.15
"""Nor does that move take a cell's shape below this, as `Move` describes."""


def flat_domain(
    comm: MPI.Comm, plan: MeshPlan, surfaces: list[Surface], memory: float, precedent: Precedent | None = None
) -> Domain:
    """Return the distributed mesh of flat cells, which is the same on any number of ranks. Collective.

    Args:
        comm: The ranks that share the work.
        plan: What the mesh is made for.
        surfaces: The plan's exact surfaces, from the inside out.
        memory: The bytes that the run may use.
        precedent: The jobs of an earlier mesh, for reuse.
    """
    piece, displaced, goals = _flat_mesh(comm, plan, surfaces, memory, precedent)
    share = partition(comm, piece)
    del piece
    mesh = mesh_of(comm, share)
    if len(displaced):
        goal = share.vertices.copy()
        rows = np.flatnonzero(np.isin(share.keys, displaced))
        goal[rows] = goals[np.searchsorted(displaced, share.keys[rows])]
        free = (share.keys < 0) & ~np.isin(share.vertices[:, 2], plan.levels)
        move_nodes(mesh, Move(goal, free, least=LEAST_VOLUME, wanted=WANTED_VOLUME, flattest=FLATTEST))
    regions = share.regions
    if plan.membrane:
        with together(comm):
            regions = with_lipid(regions, centroids(mesh), plan, surfaces[0])
    return domain_of(mesh, regions)


def _flat_mesh(
    comm: MPI.Comm, plan: MeshPlan, surfaces: list[Surface], memory: float, precedent: Precedent | None
) -> FlatMesh:
    with nullcontext(precedent.gmsh) if precedent and precedent.gmsh else Gmsh(early=False) as gmsh:
        if comm.size == 1:
            gmsh.start()  # A single rank may well have an idle core beside it.
        require_room(comm, surfaces, plan, memory)
        spots = np.vstack([plan.spots, rim_spots(plan, surfaces[0])]) if plan.membrane else plan.spots
        for attempt in range(ATTEMPTS):
            try:
                triangulation = triangulate(
                    comm, surfaces, plan.atoms, plan.settings, attempt, spots, precedent
                )
            except NumericalError as problem:
                failure = f"meshing failed while triangulating the surface: {problem}"
                log.info(failure)
                continue
            for planes in _layouts(triangulation, plan, attempt):
                with together(comm):
                    # The cut leaves some ranks waiting at times, so their cores can load gmsh.
                    if comm.rank < planes.count:
                        gmsh.start()
                try:
                    return fill(gmsh, triangulation, surfaces, plan, planes, precedent)
                except NumericalError as problem:
                    failure = f"meshing failed while filling the volume: {problem}"
                    log.info(failure)
    raise NumericalError(f"{failure}. That was the last of {ATTEMPTS} attempts; try a slightly different h")


def _layouts(whole: Triangulation, plan: MeshPlan, attempt: int) -> Iterator[layout.Layout]:
    """Yield the layouts to try in turn for these surfaces. The last has no box. Collective."""
    if whole.count() >= layout.LEAST_TRIANGLES:
        for shift in range(BOXES * attempt, BOXES * (attempt + 1)):
            yield layout.boxed(whole.bounds(), layout.WIDTH * plan.settings.h, plan.levels, shift)
    yield layout.slabs(plan.levels)
