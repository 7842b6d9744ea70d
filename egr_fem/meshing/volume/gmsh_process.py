"""The child process in which gmsh fills closed surfaces with tetrahedra, and reads and writes its files.

A byte on its standard input says that a pickled job is in the file whose descriptor is its argument.
It answers on its standard output. It runs as a script and imports nothing of egr_fem,
so that it starts quickly.
"""

from __future__ import annotations

import os
import pickle
import queue
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypedDict

import numpy as np

if TYPE_CHECKING:
    from egr_fem.runtime.arrays import Floats, Indices

TRIANGLE = 2
TETRAHEDRON = 4
CURVED_TETRAHEDRON = 11

FROM_GMSH = np.array([0, 1, 2, 3, 8, 9, 5, 7, 6, 4])
"""Where gmsh keeps the nodes of a curved cell, in Basix's order."""


class FillJob(TypedDict):
    """Closed surfaces to fill, of which the first is the outer boundary.

    Attributes:
        vertices: (n, 3), Å.
        triangles: (m, 3).
        labels: (m,), the shell of each triangle.
        parents: (s,), the shell directly around each shell, or −1.
        far_radius: Of the outer boundary, Å.
        grading: The cell size's slope near the surfaces, the size at its knee in Å, and the slope beyond.
        algorithm: The value of gmsh's option `Mesh.Algorithm3D`.
    """

    vertices: Floats
    triangles: Indices
    labels: Indices
    parents: Indices
    far_radius: float
    grading: tuple[float, float, float]
    algorithm: int


class ReadJob(TypedDict):
    """The `path` of a file to read."""

    path: str


class WriteJob(TypedDict):
    """A mesh to write.

    Attributes:
        path: Of the file.
        nodes: (n, 3), Å.
        cells: (c, 4), or (c, 10) in Basix's order.
        regions: (c,), each cell's physical group.
        names: Of the groups.
    """

    path: str
    nodes: Floats
    cells: Indices
    regions: Indices
    names: dict[int, str]


type Job = FillJob | ReadJob | WriteJob


def fill(gmsh: ModuleType, job: FillJob) -> tuple[Floats, Indices, Indices]:
    """Return the vertices, the cells, and for each cell the shell that bounds its volume from outside."""
    model = gmsh.model
    vertices = job["vertices"]
    parents = job["parents"]
    # gmsh counts entities and nodes from 1.
    shells = range(1, len(parents) + 1)
    for shell in shells:
        triangles = job["triangles"][job["labels"] == shell - 1]
        nodes = np.unique(triangles)
        model.addDiscreteEntity(2, shell)
        model.mesh.addNodes(2, shell, nodes + 1, vertices[nodes].ravel())
        model.mesh.addElementsByType(shell, TRIANGLE, [], triangles.ravel() + 1)
        model.geo.addSurfaceLoop([shell], shell)
    for shell in shells:
        holes = np.flatnonzero(parents == shell - 1) + 1
        model.geo.addVolume([shell, *holes], shell)
    model.geo.synchronize()
    _grade(model.mesh.field, shells[1:], job["far_radius"], job["grading"])
    gmsh.option.setNumber("Mesh.Algorithm3D", job["algorithm"])
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    # HXT's own optimizer can take minutes on a steeply graded mesh; the general one takes a moment.
    gmsh.option.setNumber("Mesh.Optimize", 0)
    model.mesh.generate(3)
    model.mesh.optimize("", force=True)
    nodes, cells, tags = _extract(model.mesh, {shell: [shell] for shell in shells})
    return nodes, cells, tags - 1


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


def _grade(field: Any, surfaces: range, reach: float, grading: tuple[float, float, float]) -> None:
    """Let the size grow from that of the nearest triangle: at one slope up to a knee, then at another."""
    near, knee, far = grading
    gentle = field.add("Extend")
    bent = field.add("MathEval")
    field.setNumbers(gentle, "SurfacesList", list(surfaces))
    field.setNumber(gentle, "DistMax", 10 * reach)
    field.setNumber(gentle, "SizeMax", 10 * reach * near)
    field.setString(bent, "F", f"F{gentle} + {far / near - 1:.9f} * max(0, F{gentle} - {knee:.9f})")
    field.setAsBackgroundMesh(bent)


def _listen(jobs: queue.Queue[tuple[str, Job]]) -> None:
    """Pass on jobs, and end the process, even inside gmsh, when the parent is gone."""
    try:
        file = int(sys.argv[1])
        while os.read(0, 1):
            jobs.put(pickle.loads(os.pread(file, os.fstat(file).st_size, 0)))
    finally:
        os._exit(0)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    # Keep the real output for the answers, and send whatever gmsh prints to the error stream.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    jobs: queue.Queue[tuple[str, Job]] = queue.Queue()
    threading.Thread(target=_listen, args=(jobs,), daemon=True).start()
    gmsh = _start()
    while True:
        task, job = jobs.get()
        answer = gmsh if isinstance(gmsh, ImportError) else _attempt(gmsh, task, job)
        pickle.dump(answer, answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()


def _start() -> ModuleType | ImportError:
    """Return the gmsh module, ready for use, or the reason why it does not load."""
    try:
        import gmsh

        gmsh.initialize(readConfigFiles=False, interruptible=False)
    except Exception as problem:
        return ImportError(str(problem))
    gmsh.option.setNumber("General.Terminal", 0)
    return gmsh


def _attempt(gmsh: ModuleType, task: str, job: Job) -> object:
    """Return the task's answer, or its failure as an exception that the parent can unpickle."""
    try:
        gmsh.clear()
        tasks: dict[str, Callable[..., object]] = {"fill": fill, "read": read, "write": write}
        return tasks[task](gmsh, job)
    except Exception as problem:
        return RuntimeError(str(problem))


if __name__ == "__main__":
    main()
