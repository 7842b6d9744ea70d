"""Reading and writing gmsh's files. This runs in the child process, which loads it by its path."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypedDict

import numpy as np

if TYPE_CHECKING:
    from egr_fem.runtime.arrays import Floats, Indices

TETRAHEDRON = 4
CURVED_TETRAHEDRON = 11

FROM_GMSH = np.array([0, 1, 2, 3, 8, 9, 5, 7, 6, 4])
"""For each node of a quadratic cell in Basix's order, its place in gmsh's order."""


class ReadJob(TypedDict):
    """A job that reads the mesh file at `path`."""

    path: str


class WriteJob(TypedDict):
    """A mesh to write.

    Attributes:
        path: The file to write.
        nodes: The positions of the nodes, (n, 3), in Å.
        cells: The nodes of each cell, (c, 4), or (c, 10) in Basix's order.
        regions: The physical group of each cell, (c,).
        names: The name of each physical group.
    """

    path: str
    nodes: Floats
    cells: Indices
    regions: Indices
    names: dict[int, str]


def read(gmsh: ModuleType, job: ReadJob) -> tuple[Floats, Indices, Indices, dict[int, str]]:
    """Return the nodes, the cells, each cell's physical group, and the groups' names."""
    gmsh.merge(job["path"])
    model = gmsh.model
    groups = {tag: model.getEntitiesForPhysicalGroup(3, tag) for _, tag in model.getPhysicalGroups(3)}
    if list(model.mesh.getElementTypes(3)) not in ([TETRAHEDRON], [CURVED_TETRAHEDRON]):
        raise ValueError("its volume cells must all be tetrahedra of order 1, or all of order 2")
    grouped = sorted(volume for volumes in groups.values() for volume in volumes)
    present = sorted(volume for _, volume in model.getEntities(3))
    if grouped != present:
        raise ValueError("each of its volumes must be in exactly one physical group")
    nodes, cells, labels = _extract(model.mesh, groups)
    names = {tag: model.getPhysicalName(3, tag) for tag in groups}
    return nodes, cells, labels, names


def write(gmsh: ModuleType, job: WriteJob) -> None:
    """Write nodes and cells, with a named physical group for each region."""
    model = gmsh.model
    cells = job["cells"]
    if cells.shape[1] == 4:
        kind = TETRAHEDRON
        order = np.arange(4)
    else:
        kind = CURVED_TETRAHEDRON
        order = FROM_GMSH.argsort()
    for index, tag in enumerate(np.unique(job["regions"])):
        model.addDiscreteEntity(3, tag)
        if index == 0:
            model.mesh.addNodes(3, tag, np.arange(len(job["nodes"])) + 1, job["nodes"].ravel())
        members = cells[job["regions"] == tag]
        model.mesh.addElementsByType(tag, kind, [], members[:, order].ravel() + 1)
        model.addPhysicalGroup(3, [tag], tag, job["names"][tag])
    gmsh.option.setNumber("Mesh.Binary", 1)
    gmsh.write(job["path"])


def _extract(mesh: Any, groups: Mapping[int, Iterable[int]]) -> tuple[Floats, Indices, Indices]:
    """Return the nodes, the cells of these groups of volumes, and each cell's group."""
    tags, coordinates, _ = mesh.getNodes(returnParametricCoord=False)
    rows = np.zeros(int(tags.max()) + 1, np.int64)
    rows[tags] = np.arange(len(tags))
    if TETRAHEDRON in mesh.getElementTypes(3):
        kind = TETRAHEDRON
        order = FROM_GMSH[:4]
    else:
        kind = CURVED_TETRAHEDRON
        order = FROM_GMSH
    blocks = []
    block_groups = []
    for group, volumes in groups.items():
        for volume in volumes:
            _, node_tags = mesh.getElementsByType(kind, volume)
            blocks.append(rows[node_tags].reshape(-1, len(order)))
            block_groups.append(group)
    labels = np.repeat(block_groups, [len(block) for block in blocks])
    return coordinates.reshape(-1, 3), np.vstack(blocks)[:, order], labels
