"""Making molecules whole that a periodic box has cut, and bringing them into one image.

A file's box need not belong to its coordinates: fitting rotates the atoms of a frame and leaves its box.
So nothing moves that is whole and in contact, and a box is used only if it makes no atoms clash.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import coo_array, csgraph
from scipy.spatial import KDTree

from egr_fem.io.simulations.boxes import NEIGHBOR_CELLS, Frame, periodic_pairs, whole_vectors
from egr_fem.io.simulations.radii import VIRTUAL
from egr_fem.io.simulations.topology import Topology
from egr_fem.runtime.arrays import Floats, Indices

LONGEST_BOND = 4.0
"""No bond of an atomistic model is longer than this many Å, even in a strained structure."""

LONGEST_LINK = 10.0
"""Atoms that follow each other in a residue are within this many Å, even if they are not bonded."""

CONTACT = 4.5
"""Two molecules touch where their atoms are within this many Å."""

CLOSE = 2.5
CLASH = 1.4
HEAVY_CLASH = 2.1
"""Atoms of different molecules are often within `CLOSE` Å, but hardly ever within `CLASH`.

That is the length of the shortest hydrogen bonds. Among C, N, O and S the limit is `HEAVY_CLASH`.
"""

MOST_CLASHES = 0.03
"""A box is wrong if more than this fraction of the close pairs across it clash. By chance, 18 % would."""

SAME_LENGTH = 0.1
"""Two boxes mend a molecule equally well if the sums of its bonds' lengths agree within this many Å."""


def pieces_of(bonds: Indices, count: int) -> Indices:
    """Return the connected component (count,) of each atom in the graph of `bonds` (b, 2)."""
    return csgraph.connected_components(_graph(bonds, count), directed=False)[1]


def box_fits(topology: Topology, frame: Frame, box: Floats) -> bool:
    """Tell whether the solute stays clear of the images in `box` of all other molecules, solvent included.

    Clashes within the solvent do not count, since a newly built box has them at its faces.
    """
    water, ions = topology.solvent()
    is_atom = (topology.elements != VIRTUAL) & np.isfinite(frame.positions).all(axis=1)
    solute, everything = np.flatnonzero(is_atom & ~water & ~ions), np.flatnonzero(is_atom)
    pairs = periodic_pairs(frame.positions[solute], frame.positions[everything], box, CLOSE)
    ends = np.column_stack([solute[pairs.first], everything[pairs.second]])
    molecules = pieces_of(topology.links(), len(topology.atoms))[ends]
    is_across = pairs.shifts.any(axis=1) & (molecules[:, 0] != molecules[:, 1])
    is_heavy = np.isin(topology.elements[ends], ("C", "N", "O", "S")).all(axis=1)
    is_clash = is_across & (pairs.distances < np.where(is_heavy, HEAVY_CLASH, CLASH))
    return bool(is_clash.sum() <= MOST_CLASHES * is_across.sum())


class Unwrapper:
    """Moves `count` atoms by whole box vectors, given the `bonds` (b, 2) that make them molecules."""

    def __init__(self, bonds: Indices, count: int) -> None:
        self._molecules = pieces_of(bonds, count)
        self._parents = _parents(bonds, self._molecules)

    def __call__(
        self, positions: Floats, boxes: tuple[Floats, ...], fits: Callable[[Floats], bool]
    ) -> tuple[Floats, tuple[str, ...]]:
        """Return the new positions (n, 3) in Å, and warnings.

        Args:
            positions: The positions (n, 3) in the file, in Å.
            boxes: The boxes that the file may mean, the likeliest first.
            fits: A function that tells whether the frame's atoms fit into a box. Most frames need no call.
        """
        if not boxes:
            return positions, ()
        mended = [self.made_whole(positions, box) for box in boxes]
        if all(np.array_equal(whole, positions) for whole in mended):
            return self._joined_if_apart(positions, boxes, fits)
        # A box that mends cut bonds belongs to the coordinates, so every molecule takes its best image.
        lengths = [np.linalg.norm(whole[self._parents] - whole, axis=1).sum() for whole in mended]
        best = [index for index, length in enumerate(lengths) if length <= min(lengths) + SAME_LENGTH]
        if len(best) > 1:
            best = [index for index in best if fits(boxes[index])] or best
        trials = [_joined(mended[index], self._molecules, boxes[index]) for index in best]
        return min(trials, key=lambda trial: trial[1])[0], ()

    def made_whole(self, positions: Floats, box: Floats) -> Floats:
        """Return the `positions` (n, 3) with the bonds mended that `box` has cut."""
        offsets = positions[self._parents] - positions
        steps = whole_vectors(offsets, box)
        is_cut = np.linalg.norm(offsets, axis=1) > LONGEST_BOND
        is_mended = np.linalg.norm(offsets - steps @ box, axis=1) < LONGEST_LINK
        return positions + _summed_to_roots(steps * (is_cut & is_mended)[:, None], self._parents) @ box

    def _joined_if_apart(
        self, positions: Floats, boxes: tuple[Floats, ...], fits: Callable[[Floats], bool]
    ) -> tuple[Floats, tuple[str, ...]]:
        """Bring whole molecules together. Those that touch already move as one group, if at all."""
        if not self._molecules.any():
            return positions, ()
        touching = self._molecules[KDTree(positions).query_pairs(CONTACT, output_type="ndarray")]
        groups = pieces_of(touching, self._molecules.max() + 1)[self._molecules]
        if not groups.any():
            if np.array_equal(_joined(positions, self._molecules, boxes[0])[0], positions) or not fits(
                boxes[0]
            ):
                return positions, ()
            return positions, (
                "molecules touch as they lie and were left so, but more of their atoms touch across the "
                "periodic box; if that is the complex, image the frames first",
            )
        trials = [(*_joined(positions, groups, box), box) for box in boxes]
        for moved, _, box in sorted(trials, key=lambda trial: trial[1]):
            if np.array_equal(moved, positions) or fits(box):
                return moved, ()
        return positions, (
            "molecules lie apart and were left so, because the box would make atoms overlap; "
            "if the frames were fitted, image them before the fit",
        )


def _joined(positions: Floats, groups: Indices, box: Floats) -> tuple[Floats, int]:
    """Move rigid `groups` (n,) of atoms together. Return the positions, and the number of clusters."""
    if not groups.any():
        return positions, 1
    shifts, clusters = _into_contact(positions, groups, box)
    return _gathered(positions + shifts[groups] @ box, clusters[groups], box), int(clusters.max()) + 1


def _into_contact(positions: Floats, groups: Indices, box: Floats) -> tuple[Floats, Indices]:
    """Return each group's shift (g, 3) in box vectors, and the cluster (g,) that contacts join it to."""
    count = groups.max() + 1
    pairs = periodic_pairs(positions, positions, box, CONTACT)
    rows = np.column_stack([groups[pairs.first], groups[pairs.second], pairs.shifts])
    contacts, sizes = np.unique(rows[rows[:, 0] != rows[:, 1]], axis=0, return_counts=True)
    # Each pair of groups keeps the image with the most contacts, and a spanning tree keeps the best pairs.
    order = np.lexsort((~contacts[:, 2:].any(axis=1), sizes))
    best = {
        (a, b): (size, shift)
        for size, (a, b, *shift) in zip(sizes[order], contacts[order].tolist(), strict=True)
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
    """Move each of the `clusters` (n,) to its image that is nearest to the largest cluster."""
    main = clusters == np.bincount(clusters).argmax()
    if main.all():
        return positions
    tree = KDTree(positions[main])
    center = positions[main].mean(axis=0)
    for cluster in np.unique(clusters[~main]):
        own = clusters == cluster
        shifts = (whole_vectors(center - positions[own].mean(axis=0), box) + NEIGHBOR_CELLS) @ box
        gaps = tree.query(positions[own] + shifts[:, None])[0].min(axis=1)
        positions[own] += shifts[gaps.argmin()]
    return positions


def _graph(edges: Indices, count: int) -> coo_array:
    return coo_array((np.ones(len(edges)), edges.T), (count, count))


def _parents(edges: Indices, pieces: Indices) -> Indices:
    """Return each node's parent in a spanning tree of its piece. The piece's first node is its own parent."""
    count = len(pieces)
    roots = np.unique(pieces, return_index=True)[1]
    # One further node joins all pieces, so that one search covers them all.
    joined = np.vstack([edges, np.column_stack([np.full_like(roots, count), roots])])
    parents = csgraph.breadth_first_order(_graph(joined, count + 1).tocsr(), count, directed=False)[1][:count]
    parents[roots] = roots
    return parents


def _summed_to_roots(steps: Floats, parents: Indices) -> Floats:
    """Add up the `steps` (n, 3) from each node to its root, by pointer jumping."""
    while not np.array_equal(parents[parents], parents):
        steps = steps + steps[parents]
        parents = parents[parents]
    return steps
