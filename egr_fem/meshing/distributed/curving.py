"""Putting a distributed mesh's nodes on the exact surfaces, as far as no cell inverts. All is collective.

`surfaces` are the molecular surface, and then the Stern surface if there is one.
"""

from dataclasses import replace

import numpy as np

from egr_fem.geometry.facets import facet_closures
from egr_fem.geometry.surface import Surface, project
from egr_fem.geometry.vectors import row, set_row
from egr_fem.meshing.distributed.construct import summed, with_middles
from egr_fem.meshing.distributed.node_motion import QUANTUM, Move, move_nodes
from egr_fem.model.mesh import Domain
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.compat import cell_nodes
from egr_fem.runtime.jit.decorators import kernel

LEAST_JACOBIAN = 0.05
"""Of a curved cell, as a share of the flat cell's, anywhere in it."""

LEAST_VOLUME = 0.25
"""Of a flat cell whose corners move, as a share of what it had. It must still have room to be curved."""

WANTED_VOLUME = 0.5
"""Below this share the inner vertices make way already, since the losses of several moves multiply."""

CORNER_NODES = slice(0, 3)
MIDDLE_NODES = slice(3, 6)
"""The kinds of nodes in `facet_closures`."""

FARTHEST_MIDDLE = 0.35
"""Share of an edge's length. If the surface is farther from its middle, the edge stays straight."""

FARTHEST_VERTEX = 2 * FARTHEST_MIDDLE
"""The same for a vertex and its mean edge; after refinement, that is half of the edge that it halved."""


def curve(flat: Domain, surfaces: list[Surface]) -> Domain:
    """Return the mesh with quadratic cells, the middles of whose edges follow the surfaces."""
    domain = replace(flat, mesh=with_middles(flat.mesh))
    goal, free = _onto_surfaces(domain, surfaces, MIDDLE_NODES, FARTHEST_MIDDLE)
    free[cell_nodes(domain.mesh.geometry)[:, :4]] = False
    move_nodes(domain.mesh, Move(goal, free, least=LEAST_JACOBIAN, wanted=LEAST_JACOBIAN))
    return domain


def snap(flat: Domain, surfaces: list[Surface], guess: Floats | None = None) -> None:
    """Move the vertices of a mesh of flat cells onto the surfaces, in place, by way of a `guess` (n, 3)."""
    goal, free = _onto_surfaces(flat, surfaces, CORNER_NODES, FARTHEST_VERTEX, guess)
    move_nodes(flat.mesh, Move(goal, free, least=LEAST_VOLUME, wanted=WANTED_VOLUME))


def _onto_surfaces(
    domain: Domain, surfaces: list[Surface], kind: slice, farthest: float, guess: Floats | None = None
) -> tuple[Floats, Mask]:
    """Return the nodes with one `kind` of each facet's nodes projected, and which lie on no border."""
    geometry = domain.mesh.geometry
    goal = np.array(geometry.x if guess is None else guess)
    free = _edge_lengths(domain, domain.far_facets, kind) == 0
    for facets, surface in zip((domain.interface_facets, domain.stern_facets), surfaces, strict=False):
        lengths = _edge_lengths(domain, facets, kind)
        free &= lengths == 0
        owned = np.flatnonzero(lengths[: geometry.index_map().size_local])
        _project(surface, goal, owned, farthest * lengths)
    # The owner decides, since ranks on unlike processors might round differently.
    goal[geometry.index_map().size_local :] = 0.0
    return summed(geometry.index_map(), goal), free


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
