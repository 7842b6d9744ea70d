"""The total potential where users ask for it: at points, on a grid, and on the mesh's nodes.

Close to the surface the solvent's field comes from fits around the vertices, as does the gradient in the
solute. Farther out the cells are too large for that, and Green's representation takes over gradually.
"""

from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np

from egr_fem.analysis.green import clearances, surface_charges, unit_layer, volume_charges
from egr_fem.geometry.facets import geometry_element, tabulated
from egr_fem.model.grid import RegularGrid
from egr_fem.model.mesh import SOLUTE, Domain
from egr_fem.model.regions import regions_of
from egr_fem.model.result import GridField, PointField, Result, VolumeField
from egr_fem.pbe.potential import Solution
from egr_fem.recovery.fitter import Recovered
from egr_fem.recovery.halo import Vertices
from egr_fem.recovery.nodes import RegionDofs
from egr_fem.recovery.problem import Problem
from egr_fem.recovery.vertex_fits import Located, RegionValues, VertexFits, find_in, onto_atoms, smooth_step
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.compat import cell_nodes
from egr_fem.runtime.errors import InputError
from egr_fem.summation.coulomb import singular_field
from egr_fem.summation.screened import Charges, ScreenedSum

NEAR = 0.4
FAR = 0.9
"""Green's representation takes over between these distances from the surface, in edge lengths.

Nearer to the surface, its quadrature is too inaccurate."""

CLEAR = 1.8
"""This many edge lengths from the surface, the quadrature's error is negligible even in a weak gradient."""

SLAB = 1_000_000
"""So many points of a grid are evaluated at once, which bounds the memory."""

_TO_VTK = np.array([0, 1, 2, 3, 9, 6, 8, 7, 5, 4])


@dataclass(frozen=True, eq=False)
class Sampler:
    """Evaluates the solver's potential anywhere.

    Attributes:
        domain: The mesh and its regions.
        solution: The finite element solution.
        recovered: The fits on the molecular surface, which give the flux for Green's representation.
        problem: The atoms, the medium and the settings of the fits.
    """

    domain: Domain
    solution: Solution
    recovered: Recovered
    problem: Problem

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
        values = self._evaluate(points, self._green(gradient=True), gradient=True)
        return PointField(points, values[:, 0].copy(), values[:, 1:].copy())

    def on_grid(self, grid: RegularGrid) -> GridField:
        """Return the potential on a grid, a slab at a time. Collective."""
        origin, spacing, shape = grid
        count = int(shape.prod())
        values = np.empty(count)
        green = self._green(gradient=False)
        for first in range(0, count, SLAB):
            indices = np.unravel_index(np.arange(first, min(first + SLAB, count)), tuple(shape))
            points = origin + spacing * np.column_stack(indices)
            values[first : first + SLAB] = self._evaluate(points, green, gradient=False)[:, 0]
        return GridField(origin, spacing, values.reshape(tuple(shape)))

    def on_mesh(self) -> VolumeField:
        """Return the potential at this rank's nodes."""
        geometry = self.domain.mesh.geometry
        space = self.solution.corrected.space
        dry = self.domain.regions == SOLUTE
        cells = cell_nodes(geometry)
        values = np.zeros(len(geometry.x))
        shapes = tabulated(space.element.basix_element, 0, geometry_element(space.mesh).points)[0]
        values[cells[dry]] = self.solution.corrected.reaction[space.dofmap.list[dry]] @ shapes.T
        inner = np.unique(cells[dry])
        values[inner] += self._singular(geometry.x[inner])
        values[cells[~dry]] = self.solution.corrected.total[space.dofmap.list[~dry]] @ shapes.T
        return VolumeField(
            geometry.x.copy(), cells[:, _TO_VTK[: cells.shape[1]]], self.domain.regions.copy(), values
        )

    def _evaluate(self, points: Floats, green: ScreenedSum | None, *, gradient: bool) -> Floats:
        """Return the potential and its gradient (n, 4), or the potential alone (n, 1). Collective."""
        mesh = self.domain.mesh
        field = self.solution.corrected
        targets = onto_atoms(points, self.problem.atoms)
        # Without Green's representation, every point counts as near the surface.
        clearance = (
            clearances(self.domain, targets, CLEAR if gradient else FAR) if green else np.zeros(len(points))
        )
        near = find_in(mesh, self._outside_solute, targets, clearance < FAR)
        inside = find_in(mesh, self._cells(SOLUTE), targets, ~near.found)
        share = np.where(near.found, smooth_step(clearance, NEAR, FAR), ~inside.found)[:, None]
        columns = 4 if gradient else 1
        values = np.zeros((len(points), columns))
        if gradient and inside.found.any():
            values[inside.rows] = self._vertex_fits.in_solute(self._solute_values(), inside, targets)
        # In the solute, no fit improves on the potential itself.
        values[inside.rows, 0] = self._interpolated(field.reaction, inside) + self._singular(
            targets[inside.rows]
        )
        if near.found.any():
            fitted = self._vertex_fits.outside(self._outside_values(), near, targets)
            values[near.rows] = (1 - share[near.rows]) * fitted[:, :columns]
        far = np.flatnonzero(share)
        if green:
            summed = green.at(targets[far])
            if gradient:
                summed[:, 1:] -= self._quadrature_error(targets[far], clearance[far])
            values[far] += share[far] * summed
        elif len(far):
            x, y, z = points[far[0]]
            raise InputError(
                f"the point ({x:g}, {y:g}, {z:g}) lies beyond the mesh, where a membrane's field is not known"
            )
        mesh.comm.Allreduce(MPI.IN_PLACE, values)
        return values

    def _quadrature_error(self, points: Floats, clearance: Floats) -> Floats:
        """Return this rank's share (n, 3) of the quadrature's error in the gradient. Collective.

        Most of it is the local φ times the error for φ = 1. It grows as φ/h, and would
        swamp the weak gradient in a cavity or on a fine mesh.
        """
        mesh = self.domain.mesh
        close = find_in(mesh, self._outside_solute, points, clearance < CLEAR)
        errors = np.zeros((len(points), 3))
        if close.found.any():
            level = np.zeros(len(points))
            level[close.rows] = self._interpolated(self.solution.corrected.total, close)
            mesh.comm.Allreduce(MPI.IN_PLACE, level)
            level *= 1 - smooth_step(clearance, (FAR + CLEAR) / 2, CLEAR)
            unit = ScreenedSum(unit_layer(self.domain), 0.0).at(points[close.found])
            errors[close.found] = level[close.found, None] * unit[:, 1:]
        return errors

    def _interpolated(self, nodal: Floats, located: Located) -> Floats:
        """Return a function of the p-corrected solution's space at this rank's points."""
        space = self.solution.corrected.space
        shapes = tabulated(space.element.basix_element, 0, located.weights[:, 1:])[0]
        values: Floats = np.einsum("nd,nd->n", shapes, nodal[space.dofmap.list[located.cells]])
        return values

    def _singular(self, points: Floats) -> Floats:
        return singular_field(points, self.problem.atoms, self.problem.medium.eps_solute)[0]

    def _green(self, *, gradient: bool) -> ScreenedSum | None:
        """Return this rank's share of Green's representation, which fails with a membrane. Collective."""
        medium = self.problem.medium
        if medium.membrane:
            return None
        surface = surface_charges(
            self.domain, self.solution.corrected, self.recovered, self.problem.atoms, medium
        )
        volume = volume_charges(self.domain, self.solution.potential, medium, coarse=not gradient)
        charges = Charges(*map(np.concatenate, zip(surface, volume, strict=True)))
        return ScreenedSum(charges, medium.kappa, gradient=gradient)

    def _cells(self, tag: int) -> Indices:
        return np.flatnonzero(self.domain.regions == tag)

    @property
    def _outside_solute(self) -> Indices:
        return np.flatnonzero(self.domain.regions != SOLUTE)

    def _outside_values(self) -> list[RegionValues]:
        total = self.solution.corrected.total
        regions = regions_of(self.problem.medium)
        return [RegionValues(regions[tag], self._dofs(tag), total) for tag in regions if tag != SOLUTE]

    def _solute_values(self) -> RegionValues:
        return RegionValues(None, self._dofs(SOLUTE), self.solution.corrected.reaction)

    def _dofs(self, tag: int) -> RegionDofs:
        space = self.solution.corrected.space
        cells = self._cells(tag)
        return RegionDofs(self.domain.mesh, cells, space, space.dofmap.list[cells])

    @cached_property
    def _vertex_fits(self) -> VertexFits:
        return VertexFits(self.domain.mesh, Vertices(self.domain.mesh), self.problem)
