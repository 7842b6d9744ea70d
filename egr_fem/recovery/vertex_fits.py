"""The field anywhere in one region of a mesh, from a fit to the cells around each vertex.

In a cell with barycentric coordinates λ, the potential is Σ λᵥ fᵥ and the gradient is Σ λᵥ ∇fᵥ, where fᵥ are
the fits of its four vertices. Both are continuous from cell to cell, and as accurate as the fits.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from egr_fem.geometry.bins import nearest
from egr_fem.geometry.locate import locate
from egr_fem.geometry.vectors import distance, row
from egr_fem.model.atoms import Atoms
from egr_fem.model.regions import Region
from egr_fem.recovery.halo import Vertices
from egr_fem.recovery.jumps import Targets
from egr_fem.recovery.nodes import MeshNodes, RegionDofs, region_dofs
from egr_fem.recovery.patches import Patches
from egr_fem.recovery.problem import Problem
from egr_fem.recovery.sides import Side, fit_side
from egr_fem.recovery.tagging import TaggedMesh
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.collective import together
from egr_fem.runtime.compat import cell_nodes
from egr_fem.runtime.jit.decorators import kernel

AT_ATOM = 1e-5
"""A point within this many Å of an atom counts as its centre, where the atom's own field is left out."""

TAPER = 1.5
TWO_LAYER_TAPER = 5.0
"""The tapers of harmonic fits. Wider fits miss a rough surface or an ion layer, and narrower are noisy."""

USUAL_REACH = 0.8
"""In a patch of two layers, the long edges at the vertex seldom exceed this share of the patch's size.

They do where the cells grow steeply, since most nodes then lie close by. The taper would drop the nodes of
the vertex's own large cells, and leave the fit wild there. So it falls with the fourth power of the excess.
"""

OVERLAP = 0.25
"""The share of a cell's height over which the fits of an adjacent region of equal permittivity fade out."""

SMALLEST_BATCH = 4096
MOST_BATCHES = 16
"""Vertices are fitted in batches to bound the memory. Each batch passes over all cells, so there are few."""


class RegionValues(NamedTuple):
    """The cells of one region, in which one equation holds, and the values there.

    Attributes:
        region: The material of the cells, or None for the solute.
        dofs: The region's cells that this rank owns, with their DOFs.
        values: The values at this rank's DOFs, as `Problem.values` makes them.
    """

    region: Region | None
    dofs: RegionDofs
    values: Floats

    @property
    def name(self) -> str:
        """The side of the interface that the region lies on."""
        return "solute" if self.region is None else "solvent"


def region_values(
    problem: Problem, tagged: TaggedMesh, spaces: dict[str, fem.FunctionSpace], values: dict[str, Floats]
) -> list[RegionValues]:
    """Return the regions of the sides that have `values`, with the solute last. Collective."""
    sides = [("solvent", problem.region(tag), cells) for tag, cells in tagged.outside.items()]
    with together(tagged.mesh.comm):
        return [
            RegionValues(region, region_dofs(spaces[name], tagged.mesh, cells, name), values[name])
            for name, region, cells in [*sides, ("solute", None, tagged.solute)]
            if name in values
        ]


class Located(NamedTuple):
    """The n of all p points that lie in this rank's cells.

    Attributes:
        rows: Their rows among all points, (n,).
        cells: The cells that hold them, (n,).
        weights: Their barycentric coordinates in those cells, (n, 4).
        found: Whether any rank holds each of the points, (p,).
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
    """Return a cubic of x that rises from 0 at `low` to 1 at `high`, and has no slope at either end."""
    t = np.clip((x - low) / (high - low), 0, 1)
    return t * t * (3 - 2 * t)


def find_in(mesh: Mesh, cells: Indices, points: Floats, sought: Mask, scale: float = 1.0) -> Located:
    """Find which rank's `cells` hold each point. Collective.

    Args:
        mesh: The mesh of the cells.
        cells: The cells to search on this rank.
        points: The points, (p, 3) in Å, which are the same on every rank.
        sought: Which of the points to look for, (p,).
        scale: The unit of the mesh's coordinates, in Å.
    """
    comm = mesh.comm
    rows = np.flatnonzero(sought)
    holders, reference = locate(
        scale * mesh.geometry.x, cell_nodes(mesh.geometry)[cells].astype(np.int64), points[rows]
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
class VertexFits:
    """Fits around the vertices of one mesh. Each method is collective, and takes points in Å."""

    mesh: Mesh
    vertices: Vertices
    problem: Problem

    def in_solute(self, solute: RegionValues, located: Located, points: Floats) -> Floats:
        """Return φ and its gradient (n, 4) at the `located` ones of the (p, 3) points. φ_c is exact."""
        own = points[located.rows]
        return self.blend(solute, located.cells, located.weights, own) + self.problem.coulomb(own)

    def outside(self, parts: list[RegionValues], located: Located, points: Floats) -> Floats:
        """Return φ and its gradient (n, 4) at the `located` ones of the (p, 3) points, outside the solute.

        Each region has its own fits, because a derivative of φ jumps between regions. Where two regions of
        equal permittivity meet, the gradient is continuous, so the fits of both are averaged there.
        """
        corners = self.vertices.corners
        touched = {number: np.zeros(len(self.vertices.ids), bool) for number in range(len(parts))}
        holder = np.full(len(corners), -1)
        for number, part in enumerate(parts):
            touched[number][corners[part.dofs.cells]] = True
            holder[part.dofs.cells] = number
        self.vertices.spread(touched)
        permittivities = [part.region and part.region.eps for part in parts]
        sums = np.zeros((len(located.rows), 4))
        total = np.zeros((len(located.rows), 1))
        for number, part in enumerate(parts):
            alike = np.array([eps == permittivities[number] for eps in permittivities])[holder[located.cells]]
            weights = located.weights * touched[number][corners[located.cells]] * alike[:, None]
            # This is 1 in the region, and falls to 0 across the next cell.
            nearness = weights.sum(axis=1, keepdims=True)
            share = smooth_step(nearness, 1 - OVERLAP, 1)
            rows = np.flatnonzero(share)
            values = self.blend(
                part, located.cells[rows], weights[rows] / nearness[rows], points[located.rows[rows]]
            )
            sums[rows] += share[rows] * values
            total += share
        return sums / total

    def blend(self, part: RegionValues, cells: Indices, weights: Floats, points: Floats) -> Floats:
        """Return Σ λᵥ fᵥ and Σ λᵥ ∇fᵥ (n, 4) at this rank's points. In the solute they are of φ − φ_c.

        Args:
            part: The region whose values are fitted.
            cells: The cells that hold the points, (n,).
            weights: The weights λ of the cells' vertices, (n, 4). They are zero for vertices off the region.
            points: The points, (n, 3) in Å.
        """
        comm = self.mesh.comm
        rows, corners = np.nonzero(weights)
        _, first, places = np.unique(
            self.vertices.corners[cells[rows], corners], return_index=True, return_inverse=True
        )
        batches = min(comm.allreduce(len(first), MPI.MAX) // SMALLEST_BATCH + 1, MOST_BATCHES)
        bounds = np.linspace(0, len(first), batches + 1).astype(int)
        terms = np.zeros((len(points), 4, 4))
        long_edges = self._long_edges(part)
        for low, high in pairwise(bounds):
            seeds = first[low:high]
            fitted = fit_side(self._side(part, cells[rows[seeds]], corners[seeds], long_edges), part.values)
            with together(comm):
                fitted.check()
            chosen = np.flatnonzero((places >= low) & (places < high))
            jets = fitted.near(places[chosen] - low, points[rows[chosen]], np.zeros((len(chosen), 2)))
            terms[rows[chosen], corners[chosen]] = np.column_stack(jets)
        return np.einsum("nv,nvc->nc", weights, terms)

    def _side(self, part: RegionValues, cells: Indices, corners: Indices, long_edges: Floats) -> Side:
        """Return the basis and the patches of a region's fits at one corner (v,) of each of `cells` (v,)."""
        settings = self.problem.settings
        degree = part.dofs.space.element.basix_element.degree
        taper = TAPER if settings.method == "harmonic" else 0.0
        is_widened = taper and degree == 2 and settings.layers is None and settings.neighbors is None
        if is_widened:
            # One layer of quadratic cells has too few nodes to average out a solver's error.
            # Two layers have enough for a basis of higher degree as well.
            settings = replace(settings, layers=2)
            degree += 2
            taper = TWO_LAYER_TAPER
        scale = self.problem.length
        centers = scale * self.mesh.geometry.x[cell_nodes(self.mesh.geometry)[cells, corners]]
        seeds = self.vertices.corners[cells, corners][:, None]
        nodes = MeshNodes(self.vertices, part.dofs, seeds, centers, settings, scale)
        tapers = np.full(len(cells), taper)
        if is_widened:
            patches, _ = nodes.patches(np.arange(len(cells)), nodes.extents[0])
            reaches = long_edges[seeds[:, 0]] / _patch_sizes(patches, centers)
            tapers /= np.maximum(reaches / USUAL_REACH, 1) ** 4
        return self.problem.side(part.region, nodes, Targets.at(centers), degree, tapers)

    def _long_edges(self, part: RegionValues) -> Floats:
        """Return a mean (v,) of a region's edges at each vertex, in Å, in which the long ones count most."""
        geometry = self.mesh.geometry
        count = len(self.vertices.ids)
        own = _edge_powers(geometry.x, cell_nodes(geometry), self.vertices.corners, part.dofs.cells, count)
        fourths, cubes = self.vertices.summed(np.arange(count), own).T
        return self.problem.length * fourths / np.where(cubes > 0, cubes, 1)


@kernel
def _edge_powers(points: Floats, nodes: Indices, corners: Indices, cells: Indices, count: int) -> Floats:
    """Return Σ L⁴ and Σ L³ (count, 2) over the edges L at each vertex, in each of the `cells` that has it."""
    sums = np.zeros((count, 2))
    for c in cells:
        for k in range(4):
            for j in range(k):
                length = distance(row(points, nodes[c, k]), row(points, nodes[c, j]))
                for vertex in (corners[c, k], corners[c, j]):
                    sums[vertex, 0] += length**4
                    sums[vertex, 1] += length**3
    return sums


@kernel
def _patch_sizes(patches: Patches, targets: Floats) -> Floats:
    """Return the root mean square distance (p,) of each patch's nodes from its row of `targets` (p, 3)."""
    sizes = np.empty(len(targets))
    for p in range(len(targets)):
        squares = 0.0
        for node in patches.members[patches.start[p] : patches.start[p + 1]]:
            squares += distance(row(patches.points, node), row(targets, p)) ** 2
        sizes[p] = np.sqrt(squares / (patches.start[p + 1] - patches.start[p]))
    return sizes
