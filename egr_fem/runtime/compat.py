"""The calls that differ between the supported versions of DOLFINx."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dolfinx.fem import CoordinateElement
    from dolfinx.mesh import Geometry

    from egr_fem.runtime.arrays import Indices


def cell_nodes(geometry: Geometry) -> Indices:
    """Return the rows of `geometry.x` that hold each cell's nodes, (cells, 4 or 10), ghosts included."""
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


def coordinate_element(geometry: Geometry) -> CoordinateElement:
    """Return the element that maps the reference cell to the cells of a mesh."""
    return geometry.cmaps[0] if hasattr(geometry, "cmaps") else geometry.cmap
