"""Mesh morphing: moving a mesh's nodes with its atoms, and telling when a new mesh is needed.

Each move starts from the mesh as it was made. So the nodes are a function of the atoms' positions alone,
not of the way there, and neither errors nor energy pile up over the steps.
"""

from dataclasses import replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from egr_fem.geometry.bins import Bins, nearest, sort_into_bins, within
from egr_fem.geometry.facets import facet_centers, typical_edges
from egr_fem.geometry.rotations import rigid_motion
from egr_fem.geometry.surface import Surface, depths
from egr_fem.geometry.vectors import distance, row, set_row, step
from egr_fem.meshing.distributed.construct import without_middles
from egr_fem.meshing.distributed.curving import curve, snap
from egr_fem.meshing.plan import Surfaces
from egr_fem.model.mesh import Domain, MeshPlan
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.jit.decorators import kernel

FARTHEST_ATOM = 0.5
"""Once an atom has moved this far within its molecule, in Å, the edge lengths no longer suit the surface."""

SOFTNESS = 0.5
"""An atom's weight in a node's displacement decays as exp(−d/SOFTNESS) with the distance d, in Å."""

LOOSE = 2.0
"""At this distance beyond the outermost surface, in Å, a node makes half of the atoms' displacement."""

TAIL = 4 * SOFTNESS
"""At this further distance, in Å, a node only follows the rigid motion of the whole molecule."""

GAP_GROWTH = 2.0
"""The mean distance from the facets to the exact surface may grow by this factor, and by `LEAST_GAP`."""

LEAST_GAP = 1e-3
"""A mean distance of this share of an edge is negligible beside the error of the elements."""

LOST = 0.4
"""A facet that lies farther from the surface than this share of its edge is on a feature that has gone."""

LOST_AREA = 2.0
"""The area of such facets may grow by this much, in Å². A cavity that closes has over ten times as much."""

UNSEEN = 1.5
"""If the probe can lie more than this many edges from any facet, the mesh lacks a cavity.

A filled pocket behind a wall that is thinner than this may be open in a new mesh, whose contouring grid
does not resolve such a wall."""

SMALL_PROBE = 0.5
"""The centre of a probe below this radius, in Å, is too near the facets to tell on which side it lies."""


class Misfit(NamedTuple):
    """How far a mesh is from the exact surfaces.

    Attributes:
        gap: The mean distance of the facets from the surface, in edge lengths.
        lost: The area of the facets that have no surface near them, in Å².
        unseen: The number of the surface's arcs that lie in no solvent of the mesh.
        opening: Whether a pocket that the mesh has filled may now be open to the solvent.
    """

    gap: float
    lost: float
    unseen: int
    opening: bool


class Morpher:
    """Moves the nodes of a mesh in place. Making it, and `morph`, are collective."""

    def __init__(self, domain: Domain, plan: MeshPlan, surfaces: Surfaces) -> None:
        self._domain = domain
        self._plan = plan
        self._flat = replace(domain, mesh=without_middles(domain.mesh))
        self._vertices = self._flat.mesh.geometry.x.copy()
        self._first_misfit = _misfit(domain, plan, surfaces)

    def morph(self, plan: MeshPlan, surfaces: Surfaces) -> MeshPlan | None:
        """Move the mesh to the atoms of a plan that differs only in positions; return the mesh's new plan.

        If the moved mesh would be poor, leave it as it was and return None.
        """
        before = self._plan.atoms.positions
        # Rank 0 decides, since ranks on unlike processors might round differently.
        turn, shift = self._flat.mesh.comm.bcast(rigid_motion(before, plan.atoms.positions))
        steps = (plan.atoms.positions - shift) @ turn.T - before
        if self._flat.mesh.comm.bcast(np.linalg.norm(steps, axis=1).max() > FARTHEST_ATOM):
            return None
        depth = plan.stern_radius + (plan.settings.probe if plan.settings.surface == "sas" else 0.0) + LOOSE
        bins = sort_into_bins(before, float(plan.atoms.radii.max()) + depth)
        carried = _carried(self._vertices, bins, before, plan.atoms.radii, steps, depth)
        self._flat.mesh.geometry.x[:] = self._vertices @ turn + shift
        snap(self._flat, surfaces, carried @ turn + shift)
        moved = curve(self._flat, surfaces) if plan.degree > 1 else self._flat
        if not _as_good(_misfit(moved, plan, surfaces), self._first_misfit):
            return None
        self._domain.mesh.geometry.x[:] = moved.mesh.geometry.x
        atoms = replace(self._plan.atoms, positions=plan.atoms.positions)
        return replace(self._plan, atoms=atoms, center=self._plan.center @ turn + shift)


@kernel
def _carried(
    nodes: Floats, bins: Bins, positions: Floats, radii: Floats, steps: Floats, depth: float
) -> Floats:
    """Return the nodes moved by a mean of the near atoms' steps, which fades out `depth` from their balls."""
    carried = nodes.copy()
    found = np.empty(len(radii), np.int64)
    reach = float(radii.max()) + depth + TAIL
    floor = np.exp(-TAIL / SOFTNESS)
    for n in range(len(nodes)):
        x = row(nodes, n)
        total = 1.0
        moved = (0.0, 0.0, 0.0)
        for atom in found[: within(bins, x[0], x[1], x[2], reach, found)]:
            gap = max(distance(x, row(positions, atom)) - radii[atom], -depth)
            weight = max(np.exp(min((depth - gap) / SOFTNESS, 300.0)) - floor, 0.0)
            moved = step(moved, weight, row(steps, atom))
            total += weight
        set_row(carried, n, step(x, 1 / total, moved))
    return carried


def _misfit(domain: Domain, plan: MeshPlan, surfaces: Surfaces) -> Misfit:
    comm = domain.mesh.comm
    sums = np.zeros(3)
    unseen = 0
    opening = False
    for tag, surface in surfaces.items():
        facets = domain.interfaces[tag].pairs
        points, normals, areas = facet_centers(domain.mesh, facets)
        edges = typical_edges(areas)
        longest = comm.allreduce(float(edges.max(initial=0.0)), MPI.MAX)
        gaps = np.minimum(np.abs(depths(surface, points, LOST * longest)) / edges, LOST)
        sums += areas.sum(), areas @ gaps, areas[gaps > 0.99 * LOST].sum()
        clearances = _hidden_probes(comm, surface, points, normals, UNSEEN * longest)
        if plan.settings.cavities != "fill":
            unseen += len(clearances)
        else:
            # A small probe does not reveal a thin wall, so with one any filled pocket may have opened.
            opening |= bool((np.isfinite(clearances) | (surface.probe < SMALL_PROBE)).any())
    area, gap, lost = comm.bcast(comm.reduce(sums))
    return Misfit(gap / area, lost, unseen, opening)


def _hidden_probes(comm: MPI.Comm, surface: Surface, points: Floats, normals: Floats, reach: float) -> Floats:
    """Find the arcs whose probe has no facet within `reach`, or lies behind the nearest, in the solute.

    Return the distance from each such probe's sphere to the nearest facet, which is infinite beyond `reach`.
    """
    circles, ends, _ = surface.arcs
    probes = circles[:, :3] + circles[:, 6:] * ends[:, 6:]
    seen = np.zeros(len(probes), bool)
    gaps = np.full(len(probes), np.inf)
    if len(points):
        rows, gaps = nearest(points, probes, surface.probe + reach)
        heights = np.einsum("ax,ax->a", probes - points[rows], normals[rows])
        seen = (rows >= 0) & ((heights > 0) | (surface.probe < SMALL_PROBE))
    least = gaps.copy()
    comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
    seen &= gaps == least
    comm.Allreduce(MPI.IN_PLACE, seen, MPI.LOR)
    return least[~seen] - surface.probe


def _as_good(now: Misfit, first: Misfit) -> bool:
    near = now.gap <= GAP_GROWTH * first.gap + LEAST_GAP
    return bool(
        near and now.lost <= first.lost + LOST_AREA and now.unseen <= first.unseen and not now.opening
    )
