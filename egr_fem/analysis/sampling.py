"""The total potential where users ask for it: at points, on a grid, and on the mesh's nodes."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np

from egr_fem.geometry.bins import nearest
from egr_fem.geometry.facets import facet_corners, geometry_element, tabulated
from egr_fem.geometry.locate import locate
from egr_fem.geometry.vectors import spread_directions
from egr_fem.model.atoms import Atoms
from egr_fem.model.coulomb import singular_field
from egr_fem.model.grid import RegularGrid
from egr_fem.model.medium import Medium
from egr_fem.model.mesh import SOLUTE, Domain
from egr_fem.model.result import GridField, PointField, Result, VolumeField
from egr_fem.pbe.potential import Solution
from egr_fem.recovery.solution import Recovered
from egr_fem.runtime.arrays import Floats, Mask

AT_ATOM = 1e-5
"""Å. A point this near an atom is at its centre, and does not feel its charge."""

NEAR_SURFACE = 1.2
"""A fit serves within this many roots of its facet's area, about 0.8 edges, of the facet's centre."""

CHUNK = 50_000
"""Points evaluated at once, which bounds the memory."""

_TO_VTK = np.array([0, 1, 2, 3, 9, 6, 8, 7, 5, 4])


@dataclass(frozen=True, eq=False)
class Sampler:
    """A solution on a mesh whose outer boundary lies around `center`, with its recovered field."""

    domain: Domain
    center: Floats
    solution: Solution
    recovered: Recovered
    atoms: Atoms
    medium: Medium

    def added_to(self, result: Result, points: Floats | None, grid: RegularGrid | None) -> Result:
        """Return the result with the parts that were asked for. Collective."""
        return replace(
            result,
            points=None if points is None else self.at_points(points),
            volume=self.on_mesh() if result.settings.output.volume else None,
            grid=self.on_grid(grid) if grid else None,
        )

    def at_points(self, points: Floats) -> PointField:
        """Return potential and gradient at (n, 3) points that all ranks give. Collective."""
        comm = self.domain.mesh.comm
        atom = nearest(self.atoms.positions, points, AT_ATOM)[0]
        targets = np.where(atom[:, None] < 0, points, self.atoms.positions[atom])
        values, regions = self._from_mesh(targets)
        rows, gaps = nearest(self.recovered.field.points, targets, NEAR_SURFACE * self._largest_facet)
        near = self._mine(np.where(rows < 0, np.inf, gaps))
        near[near] = gaps[near] < NEAR_SURFACE * np.sqrt(self.recovered.field.areas[rows[near]])
        fitted = np.zeros((len(points), 5))
        for in_solvent in (False, True):
            chosen = near & ((regions != SOLUTE) == in_solvent)
            value, gradient = self.recovered.near(rows[chosen], targets[chosen], in_solvent)
            fitted[chosen] = np.column_stack([value, gradient, np.ones(len(value))])
        comm.Allreduce(MPI.IN_PLACE, fitted)
        values = np.where(fitted[:, 4:] > 0, fitted[:, :4], values)
        dry = np.flatnonzero(regions == SOLUTE)
        shares = np.array_split(dry, comm.size)[comm.rank]
        singular = np.column_stack(singular_field(targets[shares], self.atoms, self.medium.eps_solute))
        values[dry] += np.vstack(comm.allgather(singular))
        far = (regions == 0) | (np.linalg.norm(targets - self.center, axis=1) > self._radii[2])
        if far.any():
            values[far] = self._far_field(targets[far])
        return PointField(points, values[:, 0].copy(), values[:, 1:].copy())

    def on_grid(self, grid: RegularGrid) -> GridField:
        """Return the potential on a grid, a slab at a time. Collective."""
        origin, spacing, shape = grid
        count = int(shape.prod())
        slab = 20 * CHUNK
        values = np.empty(count)
        for first in range(0, count, slab):
            indices = np.unravel_index(np.arange(first, min(first + slab, count)), tuple(shape))
            values[first : first + slab] = self.at_points(
                origin + spacing * np.column_stack(indices)
            ).potential
        return GridField(origin, spacing, values.reshape(tuple(shape)))

    def on_mesh(self) -> VolumeField:
        """Return the potential at this rank's nodes."""
        geometry = self.domain.mesh.geometry
        space = self.solution.smoothed.space
        dry = self.domain.regions == SOLUTE
        cells = geometry.dofmaps[0]
        values = np.zeros(len(geometry.x))
        shapes = tabulated(space.element.basix_element, 0, geometry_element(space.mesh).points)[0]
        values[cells[dry]] = self.solution.smoothed.reaction[space.dofmap.list[dry]] @ shapes.T
        inner = np.unique(cells[dry])
        values[inner] += singular_field(geometry.x[inner], self.atoms, self.medium.eps_solute)[0]
        values[cells[~dry]] = self.solution.smoothed.total[space.dofmap.list[~dry]] @ shapes.T
        return VolumeField(
            geometry.x.copy(), cells[:, _TO_VTK[: cells.shape[1]]], self.domain.regions.copy(), values
        )

    def _from_mesh(self, points: Floats) -> tuple[Floats, Floats]:
        """Return value and gradient (n, 4), without φ_c in the solute, and the region or 0. Collective."""
        mesh = self.domain.mesh
        space = self.solution.smoothed.space
        nodes = mesh.geometry.x
        cells = mesh.geometry.dofmaps[0]
        holders, reference = locate(nodes, cells.astype(np.int64), points)
        mine = np.flatnonzero(self._mine(np.where(holders < 0, np.inf, 0.0)))
        table = np.zeros((len(points), 5))
        for rows in np.split(mine, range(CHUNK, len(mine), CHUNK)):
            held = holders[rows]
            dofs = space.dofmap.list[held]
            regions = self.domain.regions[held]
            nodal = np.where(
                regions[:, None] == SOLUTE,
                self.solution.smoothed.reaction[dofs],
                self.solution.smoothed.total[dofs],
            )
            local = np.einsum("kpd,pd->pk", tabulated(space.element.basix_element, 1, reference[rows]), nodal)
            slopes = tabulated(geometry_element(mesh), 1, reference[rows])[1:].transpose(1, 0, 2)
            gradient = np.linalg.solve(slopes @ nodes[cells[held]], local[:, 1:, None])[..., 0]
            table[rows] = np.column_stack([local[:, 0], gradient, regions])
        mesh.comm.Allreduce(MPI.IN_PLACE, table)
        return table[:, :4], table[:, 4].astype(int)

    def _mine(self, costs: Floats) -> Mask:
        """Return where this is the lowest rank with the least finite cost. Collective."""
        comm = self.domain.mesh.comm
        least = costs.copy()
        comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
        winners = np.where(np.isfinite(costs) & (costs == least), comm.rank, comm.size)
        comm.Allreduce(MPI.IN_PLACE, winners, MPI.MIN)
        mine: Mask = winners == comm.rank
        return mine

    @cached_property
    def _largest_facet(self) -> float:
        return math.sqrt(self.recovered.field.areas.max(initial=1e-6))

    @cached_property
    def _radii(self) -> tuple[float, float, float]:
        """Radii of the molecule, of the sphere where the far field is fitted, and of where it takes over.

        In the linear model that is well inside the boundary, which reflects dipoles. Collective.
        """
        mesh = self.domain.mesh
        center = self.center
        inner = (
            np.linalg.norm(self.recovered.field.points - center, axis=1).max(initial=0.0) + self.medium.stern
        )
        outer = np.linalg.norm(facet_corners(mesh, self.domain.far_facets).mean(axis=1) - center, axis=1)
        inner = mesh.comm.allreduce(inner, MPI.MAX)
        outer = mesh.comm.allreduce(outer.min(initial=np.inf), MPI.MIN)
        middle = max(math.sqrt(inner * outer), 2.5 * inner)
        early = middle < 0.9 * outer and not (self.medium.nonlinear and self.medium.ions)
        return (inner, middle, middle) if early else (inner, 0.9 * outer, math.inf)

    def _far_field(self, points: Floats) -> Floats:
        """Continue the solution outward by screened point sources, fitted on a sphere. Collective."""
        inner, middle, _ = self._radii
        sources = 0.5 * min(inner, middle) * spread_directions(49)
        samples = middle * spread_directions(600)
        known, regions = self._from_mesh(samples + self.center)
        wet = regions > SOLUTE

        def fields(offsets: Floats) -> Floats:
            rays = offsets[:, None] - sources
            r = np.linalg.norm(rays, axis=2, keepdims=True)
            values = np.exp(self.medium.kappa * (middle - r)) / r
            return np.concatenate([values, -values * (self.medium.kappa + 1 / r) * rays / r], axis=2)

        strengths = np.linalg.lstsq(fields(samples[wet])[..., 0], known[wet, 0], rcond=1e-7)[0]
        chunks = np.split(points - self.center, range(CHUNK // 10, len(points), CHUNK // 10))
        return np.vstack([strengths @ fields(chunk) for chunk in chunks])
