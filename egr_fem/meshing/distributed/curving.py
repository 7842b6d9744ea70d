"""Putting a distributed mesh's nodes on the exact surfaces, as far as no cell inverts.

All functions are collective.
"""

from dataclasses import replace

import numpy as np

from egr_fem.geometry.facets import facet_closures, facet_nodes
from egr_fem.geometry.surface import Surface, project
from egr_fem.geometry.vectors import row, set_row
from egr_fem.meshing.blocks.cut_edits import projected_within
from egr_fem.meshing.distributed.construct import with_middles
from egr_fem.meshing.distributed.node_motion import QUANTUM, Move, move_nodes
from egr_fem.meshing.plan import Surfaces
from egr_fem.model.mesh import MEMBRANE_FACE, Domain
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.compat import cell_nodes
from egr_fem.runtime.index_maps import summed
from egr_fem.runtime.jit.decorators import kernel

LEAST_JACOBIAN = 0.05
"""A curved cell's Jacobian stays above this share of the flat cell's, everywhere in the cell."""

WANTED_JACOBIAN = 0.15
"""Below this share the inner nodes make way already, which costs no accuracy."""

FLATTEST = 0.06
"""A cell's share of its flat Jacobian, times the flat cell's shape, stays above this, as `Move` describes."""

LEAST_VOLUME = 0.25
"""A flat cell whose corners move keeps this share of its volume, so that it still has room to be curved."""

WANTED_VOLUME = 0.5
"""Below this share the inner vertices make way already, since the losses of several moves multiply."""

CORNER_NODES = slice(0, 3)
MIDDLE_NODES = slice(3, 6)
"""The kinds of nodes in `facet_closures`."""

FARTHEST_MIDDLE = 0.35
"""An edge stays straight if the surface is farther from its midpoint than this share of its length."""

FARTHEST_VERTEX = 2 * FARTHEST_MIDDLE
"""A vertex moves at most this share of its mean edge, which is half of the edge that it has bisected."""


def curve(flat: Domain, surfaces: Surfaces) -> Domain:
    """Return the mesh with quadratic cells, whose midpoint nodes lie on the surfaces."""
    domain = replace(flat, mesh=with_middles(flat.mesh))
    goal, free = _onto_surfaces(domain, surfaces, MIDDLE_NODES, FARTHEST_MIDDLE)
    free[cell_nodes(domain.mesh.geometry)[:, :4]] = False
    move_nodes(domain.mesh, Move(goal, free, least=LEAST_JACOBIAN, wanted=WANTED_JACOBIAN, flattest=FLATTEST))
    return domain


def snap(flat: Domain, surfaces: Surfaces, guess: Floats | None = None) -> None:
    """Move the vertices of a flat mesh onto the surfaces, in place, from a `guess` (n, 3) if given."""
    goal, free = _onto_surfaces(flat, surfaces, CORNER_NODES, FARTHEST_VERTEX, guess)
    move_nodes(flat.mesh, Move(goal, free, least=LEAST_VOLUME, wanted=WANTED_VOLUME))


def _onto_surfaces(
    domain: Domain, surfaces: Surfaces, kind: slice, farthest: float, guess: Floats | None = None
) -> tuple[Floats, Mask]:
    """Return the nodes with those of one `kind` projected onto the surfaces, and which nodes are interior."""
    geometry = domain.mesh.geometry
    goal = np.array(geometry.x if guess is None else guess)
    free = _edge_lengths(domain, domain.far_facets, kind) == 0
    levels = _face_heights(domain)
    for tag, facets in domain.interfaces.items():
        lengths = _edge_lengths(domain, facets.pairs, kind)
        free &= lengths == 0
        if tag in surfaces:
            owned = np.flatnonzero(lengths[: geometry.index_map().size_local])
            rim = owned[np.isin(goal[owned, 2], levels)]
            _project(surfaces[tag], goal, np.setdiff1d(owned, rim, assume_unique=True), farthest * lengths)
            if len(rim):
                planes = np.column_stack([np.full(len(levels), 2.0), levels])
                goal[rim] = projected_within(surfaces[tag], goal[rim], farthest * lengths[rim], planes)
    free &= ~np.isin(goal[:, 2], levels)
    # The owner decides, since ranks on unlike processors might round differently.
    goal[geometry.index_map().size_local :] = 0.0
    return summed(geometry.index_map(), goal), free


def _face_heights(domain: Domain) -> Floats:
    """Return the heights z of a membrane's faces, in which the nodes must stay."""
    corners = facet_nodes(domain.mesh, domain.interfaces[MEMBRANE_FACE].pairs)
    heights = domain.mesh.geometry.x[corners, 2]
    level = np.unique(heights[np.ptp(heights, axis=1) == 0, 0])
    return np.unique(np.concatenate(domain.mesh.comm.allgather(level)))


def _edge_lengths(domain: Domain, facets: Indices, kind: slice) -> Floats:
    """Return at each node the mean edge opposite it (a corner) or through it (a middle) on `facets`, or 0."""
    geometry = domain.mesh.geometry
    closures = facet_closures(domain.mesh, facets)
    corners = np.take(geometry.x, closures[:, :3], axis=0)
    edges = corners[:, [1, 0, 0]] - corners[:, [2, 2, 1]]
    lengths = np.rint(np.sqrt(np.sum(edges * edges, axis=2)) / QUANTUM) * QUANTUM
    nodes = closures[:, kind].ravel()
    own = [np.bincount(nodes, weights, len(geometry.x)) for weights in (lengths.ravel(), None)]
    total, count = summed(geometry.index_map(), np.column_stack(own)).T
    return total / np.maximum(count, 1)


@kernel
def _project(surface: Surface, nodes: Floats, chosen: Indices, reaches: Floats) -> None:
    """Move those of the chosen nodes onto the surface that have it within their reach."""
    for n in chosen:
        found, onto, _ = project(surface, row(nodes, n), reaches[n])
        if found:
            set_row(nodes, n, onto)
