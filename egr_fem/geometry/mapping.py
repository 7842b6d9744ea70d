"""Mapping points from the reference cell into the cells of a mesh."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from egr_fem.geometry.vectors import row, set_row, step
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.compat import cell_nodes
from egr_fem.runtime.jit.decorators import kernel

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh


def mapped_points(mesh: Mesh, shapes: Floats, cells: Indices, points: Indices) -> Floats:
    """Return the physical positions (n, 3) of n pairs of a cell and a reference point.

    Args:
        mesh: The mesh.
        shapes: The values (k, g) of the geometry's g basis functions at k points of the reference cell.
        cells: The cell (n,) of each pair.
        points: The reference point (n,) of each pair, as a row of `shapes`.
    """
    nodes = np.asarray(mesh.geometry.x, float)
    rows = (np.asarray(each, np.int64) for each in (cells, points))
    return _mapped(nodes, cell_nodes(mesh.geometry), np.array(shapes, float, order="C"), *rows)


@kernel
def _mapped(nodes: Floats, cell_dofs: Indices, shapes: Floats, cells: Indices, points: Indices) -> Floats:
    result = np.empty((len(cells), 3))
    for n in range(len(cells)):
        x = (0.0, 0.0, 0.0)
        for k in range(shapes.shape[1]):
            x = step(x, shapes[points[n], k], row(nodes, cell_dofs[cells[n], k]))
        set_row(result, n, x)
    return result


def centroids(mesh: Mesh) -> Floats:
    """Return the mean (m, 3) of the four corners of each of this rank's cells."""
    return np.take(mesh.geometry.x, cell_nodes(mesh.geometry)[:, :4], axis=0).mean(axis=1)
