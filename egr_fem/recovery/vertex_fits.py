"""The field anywhere in one region of a mesh, from a fit to the cells around each vertex, its star.

In a cell with barycentric coordinates λ, the potential is Σ λᵥ fᵥ and the gradient Σ λᵥ ∇fᵥ, over the fits
fᵥ of its four vertices. Both are continuous from cell to cell, and as accurate as the fits.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from egr_fem.geometry.bins import nearest
from egr_fem.geometry.locate import locate
from egr_fem.model.atoms import Atoms
from egr_fem.model.settings import RecoverySettings
from egr_fem.recovery.basis import solute_basis, solvent_basis
from egr_fem.recovery.halo import Vertices
from egr_fem.recovery.interface import Interface
from egr_fem.recovery.jumps import Targets
from egr_fem.recovery.nodes import MeshNodes, side_dofs
from egr_fem.recovery.problem import Problem
from egr_fem.recovery.sides import Side, SideFit, fit_side
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.collective import together
from egr_fem.runtime.compat import cell_nodes
from egr_fem.summation.coulomb import singular_field

LAYER = "Stern layer"

AT_ATOM = 1e-5
"""Å. A point this near an atom is at its centre, and does not feel its charge."""

TAPER = 1.5
TWO_LAYER_TAPER = 5.0
"""Of the harmonic fits. Wider ones miss a rough surface or a steep ion layer; narrower are noisier."""

OVERLAP = 0.25
"""The share of a cell's height over which the fits from across the Stern surface fade out."""


class Region(NamedTuple):
    """Cells in which one equation holds, and the values there.

    Attributes:
        name: "solute", "solvent" or "Stern layer".
        cells: Those that this rank owns.
        space: On the mesh, or on a submesh with these cells.
        values: At this rank's DOFs, as `Problem.values` makes them.
    """

    name: str
    cells: Indices
    space: fem.FunctionSpace
    values: Floats


class _Rule(NamedTuple):
    """The settings of a star's fit, the degree of element that its basis suits, and its taper."""

    settings: RecoverySettings
    degree: int
    taper: float


class Located(NamedTuple):
    """The n of all points that this rank answers for.

    Attributes:
        rows: (n,) among all points.
        cells: (n,) that hold them.
        weights: (n, 4), their barycentric coordinates there.
        found: For each of all points, whether any rank answers for it.
    """

    rows: Indices
    cells: Indices
    weights: Floats
    found: Mask


def onto_atoms(points: Floats, atoms: Atoms) -> Floats:
    """Return the (n, 3) points, with those within `AT_ATOM` of an atom moved to its centre."""
    atom = nearest(atoms.positions, points, AT_ATOM)[0]
    return np.where(atom[:, None] < 0, points, atoms.positions[atom])


def smooth_step(x: Floats, low: float, high: float) -> Floats:
    """Rise from 0 at `low` to 1 at `high`, with no kink."""
    t = np.clip((x - low) / (high - low), 0, 1)
    return t * t * (3 - 2 * t)


def find_in(mesh: Mesh, cells: Indices, points: Floats, sought: Mask) -> Located:
    """Find the `sought` of (p, 3) points, which all ranks give, in each rank's `cells`. Collective."""
    comm = mesh.comm
    rows = np.flatnonzero(sought)
    holders, reference = locate(
        mesh.geometry.x, cell_nodes(mesh.geometry)[cells].astype(np.int64), points[rows]
    )
    # A point on a facet between two ranks goes to the lower one.
    owners = np.where(holders < 0, comm.size, comm.rank).astype(np.int32)
    comm.Allreduce(MPI.IN_PLACE, owners, MPI.MIN)
    found = np.zeros(len(points), bool)
    found[rows] = owners < comm.size
    mine = owners == comm.rank
    weights = np.column_stack([1 - reference[mine].sum(axis=1), reference[mine]])
    return Located(rows[mine], cells[holders[mine]], weights, found)


@dataclass(frozen=True, eq=False)
class Stars:
    """Fits around the vertices of one mesh. Each method is collective.

    The public ones return the total potential and its gradient (n, 4) at those of (p, 3) points
    that this rank has `located`.
    """

    mesh: Mesh
    vertices: Vertices
    problem: Problem

    def in_solute(self, region: Region, located: Located, points: Floats) -> Floats:
        """Evaluate in the solute, where φ_c is added exactly."""
        own = points[located.rows]
        singular = singular_field(own, self.problem.atoms, self.problem.medium.eps_solute)
        return self._blend(region, located.cells, located.weights, own) + np.column_stack(singular)

    def in_solvent(self, regions: list[Region], located: Located, points: Floats) -> Floats:
        """Evaluate in the solvent and its Stern layer, if that is among the `regions`.

        The curvature of φ jumps between the two, so each has its own fits. Where they meet, both count alike.
        """
        corners = self.vertices.corners
        touched = {number: np.zeros(len(self.vertices.ids), bool) for number in range(len(regions))}
        for number, region in enumerate(regions):
            touched[number][corners[region.cells]] = True
        self.vertices.spread(touched)
        sums = np.zeros((len(located.rows), 4))
        total = np.zeros((len(located.rows), 1))
        for number, region in enumerate(regions):
            weights = located.weights * touched[number][corners[located.cells]]
            nearness = weights.sum(axis=1, keepdims=True)  # 1 in the region, and falling across the next cell
            share = smooth_step(nearness, 1 - OVERLAP, 1)
            rows = np.flatnonzero(share)
            values = self._blend(
                region, located.cells[rows], weights[rows] / nearness[rows], points[located.rows[rows]]
            )
            sums[rows] += share[rows] * values
            total += share
        return sums / total

    def _blend(self, region: Region, cells: Indices, weights: Floats, points: Floats) -> Floats:
        """Return value and gradient (n, 4) at this rank's points, of φ − φ_c in the solute.

        Args:
            region: Whose values are fitted.
            cells: (n,) that hold the points.
            weights: (n, 4) of the cells' vertices; zero for one that does not touch the region.
            points: (n, 3), Å.
        """
        rows, corners = np.nonzero(weights)
        holders = cells[rows]
        seeds, first, places = np.unique(
            self.vertices.corners[holders, corners], return_index=True, return_inverse=True
        )
        nodes = cell_nodes(self.mesh.geometry)[holders[first], corners[first]]
        fitted = self._fit(region, seeds, self.mesh.geometry.x[nodes])
        terms = np.zeros((len(points), 4, 4))
        free = np.zeros((len(rows), 2))
        terms[rows, corners] = np.column_stack(fitted.near(places, points[rows], free))
        return np.einsum("nv,nvc->nc", weights, terms)

    def _fit(self, region: Region, seeds: Indices, centers: Floats) -> SideFit:
        """Fit the stars of these vertices (v,), which lie at `centers` (v, 3)."""
        zeros = np.zeros(len(seeds))
        targets = Targets(centers, np.zeros_like(centers), zeros, zeros)
        no_facets = np.empty((0, 2), np.int32)
        sites = Interface(
            self.mesh, self.vertices, {region.name: region.cells}, no_facets, seeds[:, None], targets
        )
        with together(self.mesh.comm):
            dofs = side_dofs(region.space, sites, region.name)
        rule = _rule_for(self.problem.settings, region.space.element.basix_element.degree)
        nodes = MeshNodes(sites, region.name, region.space, dofs, rule.settings)
        fitted = fit_side(self._side(region.name, nodes, centers, rule), region.values)
        with together(self.mesh.comm):
            fitted.check()
        return fitted

    def _side(self, name: str, nodes: MeshNodes, centers: Floats, rule: _Rule) -> Side:
        """Return the basis and the known terms of a region."""
        problem = self.problem
        medium = problem.medium
        if name == "solute":
            basis = solute_basis(centers, rule.settings, rule.degree)
        else:
            kappa = 0.0 if name == LAYER else medium.kappa
            basis = solvent_basis(centers, rule.settings, rule.degree, problem.atoms, kappa)
        basis = basis._replace(tapers=np.full(len(centers), rule.taper))
        nonlinear = medium if medium.nonlinear and basis.kappa else None
        return Side(name, nodes, basis, np.zeros_like(centers), problem.shift(name), nonlinear)


def _rule_for(settings: RecoverySettings, degree: int) -> _Rule:
    """Return how to fit the stars of elements of this degree."""
    if settings.method != "harmonic":
        return _Rule(settings, degree, 0.0)
    if degree == 2 and settings.layers is None and settings.neighbors is None:
        # One layer of quadratic cells has too few nodes to average a solver's error out.
        # Two have enough for a higher basis as well.
        return _Rule(replace(settings, layers=2), degree + 2, TWO_LAYER_TAPER)
    return _Rule(settings, degree, TAPER)
