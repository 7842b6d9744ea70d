"""The child process in which gmsh fills closed surfaces with tetrahedra, and reads and writes its files.

A byte on its standard input says that a pickled job is in the file whose descriptor is its argument.
It answers on its standard output. It runs as a script and imports nothing of egr_fem,
so that it starts quickly.
"""

import os
import pickle
import queue
import signal
import sys
import threading
from typing import Any

import numpy as np

TRIANGLE = 2
TETRAHEDRON = 4
CURVED_TETRAHEDRON = 11

FROM_GMSH = np.array([0, 1, 2, 3, 8, 9, 5, 7, 6, 4])
"""Where gmsh keeps the nodes of a curved cell, in Basix's order."""


def fill(gmsh: Any, job: dict[str, Any]) -> tuple[Any, Any, Any]:
    """Return the vertices, the cells, and for each cell the shell that bounds its volume from outside."""
    model = gmsh.model
    vertices = job["vertices"]
    parents = job["parents"]
    shells = range(1, len(parents) + 1)
    for shell in shells:
        triangles = job["triangles"][job["labels"] == shell - 1]
        nodes = np.unique(triangles)
        model.addDiscreteEntity(2, shell)
        model.mesh.addNodes(2, shell, nodes + 1, vertices[nodes].ravel())
        model.mesh.addElementsByType(shell, TRIANGLE, [], triangles.ravel() + 1)
        model.geo.addSurfaceLoop([shell], shell)
    for shell in shells:
        model.geo.addVolume([shell, *(np.flatnonzero(parents == shell - 1) + 1)], shell)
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


def read(gmsh: Any, job: dict[str, Any]) -> tuple[Any, Any, Any, dict[int, str]]:
    """Return the nodes, the cells, each cell's physical group, and the groups' names."""
    gmsh.merge(job["path"])
    model = gmsh.model
    groups = {tag: model.getEntitiesForPhysicalGroup(3, tag) for _, tag in model.getPhysicalGroups(3)}
    if list(model.mesh.getElementTypes(3)) not in ([TETRAHEDRON], [CURVED_TETRAHEDRON]):
        raise ValueError("its volume cells must all be tetrahedra of order 1, or all of order 2")
    if sorted(v for volumes in groups.values() for v in volumes) != sorted(
        v for _, v in model.getEntities(3)
    ):
        raise ValueError("each of its volumes must be in exactly one physical group")
    return *_extract(model.mesh, groups), {tag: model.getPhysicalName(3, tag) for tag in groups}


def write(gmsh: Any, job: dict[str, Any]) -> None:
    """Write nodes and cells, with a named physical group for each region."""
    model = gmsh.model
    cells = job["cells"]
    kind, order = (
        (TETRAHEDRON, np.arange(4)) if cells.shape[1] == 4 else (CURVED_TETRAHEDRON, FROM_GMSH.argsort())
    )
    for index, tag in enumerate(np.unique(job["regions"])):
        model.addDiscreteEntity(3, tag)
        if index == 0:
            model.mesh.addNodes(3, tag, np.arange(len(job["nodes"])) + 1, job["nodes"].ravel())
        model.mesh.addElementsByType(tag, kind, [], cells[job["regions"] == tag][:, order].ravel() + 1)
        model.addPhysicalGroup(3, [tag], tag, job["names"][tag])
    gmsh.option.setNumber("Mesh.Binary", 1)
    gmsh.write(job["path"])


def _extract(mesh: Any, groups: dict[int, Any]) -> tuple[Any, Any, Any]:
    """Return the nodes, the cells of these groups of volumes, and each cell's group."""
    tags, coordinates, _ = mesh.getNodes(returnParametricCoord=False)
    rows = np.zeros(int(tags.max()) + 1, np.int64)
    rows[tags] = np.arange(len(tags))
    kind = TETRAHEDRON if TETRAHEDRON in mesh.getElementTypes(3) else CURVED_TETRAHEDRON
    order = FROM_GMSH[: 4 if kind == TETRAHEDRON else 10]
    volumes = [(group, volume) for group, members in groups.items() for volume in members]
    blocks = [rows[mesh.getElementsByType(kind, volume)[1]].reshape(-1, len(order)) for _, volume in volumes]
    labels = np.repeat([group for group, _ in volumes], [len(block) for block in blocks])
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


def _listen(jobs: queue.Queue[Any]) -> None:
    """Pass on jobs, and end the process, even inside gmsh, when the parent is gone."""
    try:
        file = int(sys.argv[1])
        while os.read(0, 1):
            jobs.put(pickle.loads(os.pread(file, os.fstat(file).st_size, 0)))
    finally:
        os._exit(0)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    jobs: queue.Queue[Any] = queue.Queue()
    threading.Thread(target=_listen, args=(jobs,), daemon=True).start()
    gmsh = _start()
    while True:
        task, job = jobs.get()
        answer = gmsh if isinstance(gmsh, ImportError) else _attempt(gmsh, task, job)
        pickle.dump(answer, answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()


def _start() -> Any:
    """Return the gmsh module, ready for use, or the reason why it does not load."""
    try:
        import gmsh

        gmsh.initialize(readConfigFiles=False, interruptible=False)
    except Exception as problem:
        return ImportError(str(problem))
    gmsh.option.setNumber("General.Terminal", 0)
    return gmsh


def _attempt(gmsh: Any, task: str, job: dict[str, Any]) -> Any:
    try:
        gmsh.clear()
        return {"fill": fill, "read": read, "write": write}[task](gmsh, job)
    except Exception as problem:
        return RuntimeError(str(problem))


if __name__ == "__main__":
    main()
