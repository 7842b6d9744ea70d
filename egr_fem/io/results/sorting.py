"""Sorting facets and their corners over all ranks, so that the files do not depend on the partition.

This is a sample sort. Each rank is given a range of one coordinate, receives the rows in that range, and
sorts them. The ranks' rows, one rank after another, are then in the order that a single rank would give them.
"""

from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np

from egr_fem.io.results.stream import rows_before
from egr_fem.model.result import Result
from egr_fem.runtime.arrays import Array, Floats, Indices, Mask
from egr_fem.runtime.collective import together

ORDER_DIGITS = 6
"""Facets are sorted by this many decimals of Å, which resolves them but not the rounding of each rank."""

SAMPLES = 200
"""The ranges are chosen from this many keys for each rank, which balances the ranks to about 1 %."""

type _Arrays = dict[str, Array]


def sort_facets(result: Result) -> Result:
    """Return `result` with the facets of its surfaces sorted by x, y and z over all ranks. Collective."""
    comm = result.comm
    arrays = _sorted_by_points(vars(result.field) | {"corners": result.corners}, comm)
    corners = arrays.pop("corners")
    stern = result.stern and replace(result.stern, **_sorted_by_points(vars(result.stern), comm))
    return replace(result, field=replace(result.field, **arrays), corners=corners, stern=stern)


def join_corners(corners: Floats, comm: MPI.Comm = MPI.COMM_SELF) -> tuple[Floats, Indices]:
    """Merge equal points among the `corners` (m, 3, 3) of all ranks' triangles. Collective.

    Returns:
        This rank's part (n, 3) of the distinct points, which are sorted by z, y and x over all ranks, and the
        vertices (m, 3) of its triangles, as rows of all ranks' points.
    """
    flat = corners.reshape(-1, 3)
    rows = _rows_by_rank(flat[:, 2], comm)
    received, counts = _exchange({"points": flat}, rows, comm)
    with together(comm):
        order = lexical_order(received["points"].T)
        is_new = _differs_from_previous(received["points"].T, order)
        points = received["points"].take(order[is_new], axis=0)
        vertices = np.empty(len(order), dtype=np.int32)
        vertices[order] = np.cumsum(is_new) - 1
    vertices += rows_before(len(points), comm)
    replies = comm.alltoall(np.split(vertices, np.cumsum(counts[:-1], dtype=int)))
    triangles = np.empty(len(flat), dtype=np.int32)
    for sent, reply in zip(rows, replies, strict=True):
        triangles[sent] = reply
    return points, triangles.reshape(-1, 3)


def lexical_order(keys: Floats) -> Indices:
    """Return the order (n,) that sorts by the last of the `keys` (k, n), and by the earlier ones in a tie.

    `np.lexsort` sorts by every key. Here the last key decides nearly everywhere, so only the runs in which it
    does not are sorted again. Columns that are equal in all keys come in no fixed order.
    """
    order = np.argsort(keys[-1])
    starts_run = _differs_from_previous(keys[-1:], order)
    runs = np.cumsum(starts_run)
    undecided = np.flatnonzero(np.isin(runs, runs[_differs_from_previous(keys[:-1], order) & ~starts_run]))
    order[undecided] = order[undecided][np.lexsort(keys[:, order[undecided]])]
    return order


def _differs_from_previous(keys: Floats, order: Indices) -> Mask:
    """Mark the columns (n,) of `keys` (k, n), taken in this `order`, that differ from the one before."""
    differs = np.arange(len(order)) == 0
    for key in keys:
        ordered = key[order]
        differs[1:] |= ordered[1:] != ordered[:-1]
    return differs


def _sorted_by_points(arrays: _Arrays, comm: MPI.Comm) -> _Arrays:
    """Sort the rows of all `arrays` by the array "points", over all ranks."""
    rows = _rows_by_rank(arrays["points"][:, 0].round(ORDER_DIGITS), comm)
    received, _ = _exchange(arrays, rows, comm)
    with together(comm):
        order = lexical_order(received["points"].round(ORDER_DIGITS).T[::-1])
        return {name: received.pop(name).take(order, axis=0) for name in arrays}


def _rows_by_rank(keys: Floats, comm: MPI.Comm) -> Sequence[Indices | slice]:
    """Return the rows that go to each rank, so that the keys rise with the rank and equal keys meet."""
    if comm.size == 1:
        return [slice(None)]
    with together(comm):
        order = np.argsort(keys, kind="stable")
        ordered = keys[order]
    stride = max(comm.allreduce(len(keys)) // (SAMPLES * comm.size), 1)
    samples = np.sort(np.concatenate([*comm.allgather(ordered[::stride]), [np.inf]]))
    bounds = samples[len(samples) * np.arange(1, comm.size) // comm.size]
    return np.split(order, np.searchsorted(ordered, bounds))


def _exchange(arrays: _Arrays, rows: Sequence[Indices | slice], comm: MPI.Comm) -> tuple[_Arrays, list[int]]:
    """Send each rank its `rows` of the `arrays`. Return the rows that arrive, and how many each rank sent."""
    if comm.size == 1:
        return dict(arrays), [len(arrays["points"])]
    with together(comm):
        parts = [{name: values[sent] for name, values in arrays.items()} for sent in rows]
    parts = pkl5.Intracomm(comm).alltoall(parts)  # Unlike a plain alltoall, this can exceed 2 GiB.
    counts = [len(part["points"]) for part in parts]
    with together(comm):
        return {name: np.concatenate([part.pop(name) for part in parts]) for name in arrays}, counts
