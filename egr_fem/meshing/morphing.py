"""Letting a mesh follow its atoms, and telling when it no longer can.

Each move starts from the mesh as it was made. So the nodes are a function of the atoms' positions alone,
not of the way there, and neither errors nor energy pile up over the steps.
"""

from dataclasses import replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from egr_fem.geometry.bins import Bins, nearest, sort_into_bins, within
from egr_fem.geometry.facets import facet_centers, typical_edges
from egr_fem.geometry.surface import Surface, depths
from egr_fem.geometry.vectors import distance, row, set_row, step
from egr_fem.meshing.distributed.construct import without_middles
from egr_fem.meshing.distributed.curving import curve, snap
from egr_fem.model.mesh import Domain, MeshPlan
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.jit.decorators import kernel

FARTHEST_ATOM = 0.5
"""Å. Once an atom has moved this far within its molecule, the edges no longer suit the surface."""

SOFTNESS = 0.5
"""Å. A node follows an atom e times less for each such step away from its ball."""

LOOSE = 2.0
"""Å. This far beyond the outermost surface, a node follows the atoms half way."""

TAIL = 4 * SOFTNESS
"""Å. This much farther still, it only turns with the whole molecule."""

GAP_GROWTH = 2.0
"""The volume between the facets and the exact surface may grow by this factor, and by `LEAST_GAP`."""

LEAST_GAP = 1e-3
"""Share of an edge, as a mean over the facets. So little is no error beside the element's."""

LOST = 0.4
"""Share of an edge. A facet that lies farther from the surface is on a feature that has gone."""

LOST_AREA = 2.0
"""Å². So much more may be lost than was at first. A cavity that closes has over ten times as much."""

UNSEEN = 1.5
"""In edges. Where the probe lies farther than this from any facet, the mesh lacks a cavity."""

SMALL_PROBE = 0.5
"""Å. The centre of a smaller probe lies too near the facets to tell which side of them it is on."""


class Misfit(NamedTuple):
    """How far a mesh is from the exact surfaces.

    Attributes:
        gap: The mean distance of the facets, in edges.
        lost: Å² of facets that have no surface near them.
        unseen: Arcs of the surface that lie in no solvent of the mesh's.
    """

    gap: float
    lost: float
    unseen: int


class Follower:
    """Moves the nodes of a mesh in place. Making it, and `follow`, are collective."""

    def __init__(self, domain: Domain, plan: MeshPlan, surfaces: list[Surface]) -> None:
        self._domain = domain
        self._plan = plan
        self._flat = replace(domain, mesh=without_middles(domain.mesh))
        self._vertices = self._flat.mesh.geometry.x.copy()
        self._first_misfit = _misfit(domain, plan, surfaces)

    def follow(self, plan: MeshPlan, surfaces: list[Surface]) -> MeshPlan | None:
        """Move the mesh to the atoms of a plan that is otherwise its own, and return what it then fits.

        If the moved mesh would be poor, leave it as it was and return None.
        """
        before = self._plan.atoms.positions
        # Rank 0 decides, since ranks on unlike processors might round differently.
        turn, shift = self._flat.mesh.comm.bcast(_rigid_motion(before, plan.atoms.positions))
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


def _rigid_motion(before: Floats, after: Floats) -> tuple[Floats, Floats]:
    """Return the rotation and shift for which before @ rotation + shift is nearest to `after` (Kabsch)."""
    start = before.mean(axis=0)
    end = after.mean(axis=0)
    # Among the rotations that fit a straight molecule equally well, the small addition picks the least.
    left, _, right = np.linalg.svd((before - start).T @ (after - end) + 1e-6 * np.eye(3))
    left[:, 2] *= np.sign(np.linalg.det(left @ right))
    return left @ right, end - start @ left @ right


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


def _misfit(domain: Domain, plan: MeshPlan, surfaces: list[Surface]) -> Misfit:
    comm = domain.mesh.comm
    sums = np.zeros(3)
    unseen = 0
    for facets, surface in zip((domain.interface_facets, domain.stern_facets), surfaces, strict=False):
        points, normals, areas = facet_centers(domain.mesh, facets)
        edges = typical_edges(areas)
        longest = comm.allreduce(float(edges.max(initial=0.0)), MPI.MAX)
        gaps = np.minimum(np.abs(depths(surface, points, LOST * longest)) / edges, LOST)
        sums += areas.sum(), areas @ gaps, areas[gaps > 0.99 * LOST].sum()
        if plan.settings.cavities != "fill":
            unseen += _unseen_arcs(comm, surface, points, normals, UNSEEN * longest)
    area, gap, lost = comm.bcast(comm.reduce(sums))
    return Misfit(gap / area, lost, unseen)


def _unseen_arcs(comm: MPI.Comm, surface: Surface, points: Floats, normals: Floats, reach: float) -> int:
    """Count the arcs whose probe has no facet near it, or lies behind the nearest, as beyond a thin wall."""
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
    return int(np.sum(~seen))


def _as_good(now: Misfit, first: Misfit) -> bool:
    near = now.gap <= GAP_GROWTH * first.gap + LEAST_GAP
    return bool(near and now.lost <= first.lost + LOST_AREA and now.unseen <= first.unseen)
