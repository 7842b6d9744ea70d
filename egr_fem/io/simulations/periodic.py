"""Making molecules whole that a periodic box has cut, and bringing them into one image."""

from itertools import product

import numpy as np
from MDAnalysis.lib.distances import self_capped_distance
from MDAnalysis.lib.mdamath import triclinic_vectors
from scipy.sparse import coo_array, csgraph
from scipy.spatial import KDTree

from egr_fem.runtime.arrays import Floats, Indices

CONTACT = 4.5
"""Å. Two molecules go into the images in which the most pairs of their atoms are this near."""

_IMAGES = np.array(list(product((0, -1, 1), repeat=3)))


def pieces_of(bonds: Indices, count: int) -> Indices:
    """Return a number (count,) for each atom, which it shares with all that bonds (b, 2) join it to."""
    return csgraph.connected_components(_graph(bonds, count), directed=False)[1]


class Unwrapper:
    """Moves atoms by whole box vectors, given their bonds (b, 2). What is in place already stays there."""

    def __init__(self, bonds: Indices, count: int) -> None:
        self._molecules = pieces_of(bonds, count)
        self._parents = _parents(bonds, self._molecules)

    def __call__(self, positions: Floats, dimensions: Floats | None) -> Floats:
        """Return the new positions (n, 3); `dimensions` are the box's lengths and angles, if it has any."""
        if dimensions is None or not np.all(dimensions > 0):
            return positions
        box = triclinic_vectors(dimensions, dtype=np.float64)
        steps = _wraps(positions[self._parents] - positions, box)
        positions = positions + _summed_to_roots(steps, self._parents) @ box
        if not self._molecules.any():
            return positions
        shifts, clusters = self._into_contact(positions, dimensions, box)
        return _gathered(positions + shifts[self._molecules] @ box, clusters[self._molecules], box)

    def _into_contact(self, positions: Floats, dimensions: Floats, box: Floats) -> tuple[Floats, Indices]:
        """Return each molecule's shift in box vectors, and the cluster that contacts join it to."""
        count = self._molecules.max() + 1
        pairs = np.sort(self_capped_distance(positions, CONTACT, box=dimensions, return_distances=False))
        pairs = pairs[self._molecules[pairs[:, 0]] != self._molecules[pairs[:, 1]]]
        pairs = np.vstack([pairs, pairs[:, ::-1]])
        wraps = _wraps(positions[pairs[:, 0]] - positions[pairs[:, 1]], box).astype(int)
        contacts, sizes = np.unique(
            np.column_stack([self._molecules[pairs], wraps]), axis=0, return_counts=True
        )
        # Each pair of molecules keeps its best image, and a spanning tree the best pairs.
        best = {
            (a, b): (size, wrap) for size, (a, b, *wrap) in sorted(zip(sizes, contacts.tolist(), strict=True))
        }
        ends = np.array(list(best), int).reshape(-1, 2)
        costs = 1 / np.array([size for size, _ in best.values()], float)
        tree = np.column_stack(
            csgraph.minimum_spanning_tree(coo_array((costs, ends.T), (count, count))).nonzero()
        )
        clusters = pieces_of(tree, count)
        parents = _parents(tree, clusters)
        steps = [best[parent, own][1] if parent != own else (0, 0, 0) for own, parent in enumerate(parents)]
        return _summed_to_roots(np.array(steps, float), parents), clusters


def _gathered(positions: Floats, clusters: Indices, box: Floats) -> Floats:
    """Move each cluster to its image nearest to the largest one."""
    main = clusters == np.bincount(clusters).argmax()
    if main.all():
        return positions
    tree = KDTree(positions[main])
    center = positions[main].mean(axis=0)
    for cluster in np.unique(clusters[~main]):
        own = clusters == cluster
        shifts = (_wraps(center - positions[own].mean(axis=0), box) + _IMAGES) @ box
        gaps = tree.query(positions[own] + shifts[:, None])[0].min(axis=1)
        positions[own] += shifts[gaps.argmin()]
    return positions


def _wraps(offsets: Floats, box: Floats) -> Floats:
    """Return how many of each box vector are in offsets that would be short without them."""
    return np.rint(offsets @ np.linalg.inv(box))


def _graph(edges: Indices, count: int) -> coo_array:
    return coo_array((np.ones(len(edges)), edges.T), (count, count))


def _parents(edges: Indices, pieces: Indices) -> Indices:
    """Return each node's neighbour toward the first node of its piece, which is its own parent."""
    count = len(pieces)
    roots = np.unique(pieces, return_index=True)[1]
    # One further node joins the pieces, so that one search serves them all.
    joined = np.vstack([edges, np.column_stack([np.full_like(roots, count), roots])])
    parents = csgraph.breadth_first_order(_graph(joined, count + 1).tocsr(), count, directed=False)[1][:count]
    parents[roots] = roots
    return parents


def _summed_to_roots(steps: Floats, parents: Indices) -> Floats:
    """Add up the steps (n, 3) from each node to its root, over paths that double in each round."""
    while not np.array_equal(parents[parents], parents):
        steps = steps + steps[parents]
        parents = parents[parents]
    return steps
