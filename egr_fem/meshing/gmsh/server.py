"""The child process in which gmsh fills closed surfaces with tetrahedra, and reads and writes its files.

A byte on its standard input says that a pickled job is in the file whose descriptor is its first argument.
The other arguments are where to look for modules. It answers on its standard output, with the job's result,
gmsh's version, its own peak memory and the CPU time since its last answer.

It runs as a script, and meshes without NumPy, which would take longer to load than Python and gmsh together.
So arrays are passed as bytes, through gmsh's C interface.
"""

import array
import ctypes
import importlib
import mmap
import os
import pickle
import queue
import resource
import signal
import sys
import threading
import time
from types import ModuleType
from typing import Any, TypedDict

POINT = 15
TRIANGLE = 2
TETRAHEDRON = 4
"""These are gmsh's numbers for the three types of element."""

WORD = 8
"""The size in bytes of a coordinate, and also of a node's tag."""

NO_REFINEMENT = 1e9
"""With this size of the cells, in Å, gmsh adds only the nodes that it needs to recover the triangles."""


class FillJob(TypedDict):
    """Triangulated surfaces, and the volumes between them to fill. Tags are positive.

    Attributes:
        nodes: The coordinates in Å of the nodes, whose tags count from 1.
        surfaces: For each surface's tag, the nodes of its triangles.
        inner: The coordinates in Å of the nodes inside the volumes, whose tags follow.
        volumes: For each volume's tag, all surfaces that bound it. A volume must be connected.
        algorithm: The value of gmsh's option `Mesh.Algorithm3D`.
    """

    nodes: bytes
    surfaces: dict[int, bytes]
    inner: bytes
    volumes: dict[int, list[int]]
    algorithm: int


class Filled(TypedDict):
    """The result of a `FillJob`.

    Attributes:
        tags: The tags of all nodes. The job's own nodes keep their tags.
        coordinates: The coordinates of those nodes, in Å.
        triangles: The nodes of the triangles of each of the job's `surfaces`, which gmsh may have changed.
        cells: The nodes of the cells, for each of the job's `volumes` in turn.
    """

    tags: bytes
    coordinates: bytes
    triangles: list[bytes]
    cells: list[bytes]


def fill(gmsh: ModuleType, job: FillJob) -> Filled:
    """Fill the volumes with tetrahedra."""
    model = gmsh.model
    surfaces = job["surfaces"]
    for surface in surfaces:
        model.addDiscreteEntity(2, surface)
    # Surfaces share nodes where they meet, so all nodes belong to the first.
    count = len(job["nodes"]) // (3 * WORD)
    _add_nodes(gmsh, 2, min(surfaces), 1, job["nodes"])
    for surface, triangles in surfaces.items():
        _call(gmsh, "AddElementsByType", surface, TRIANGLE, *_vector(b""), *_vector(triangles))
    for volume, boundary in job["volumes"].items():
        model.geo.addVolume([model.geo.addSurfaceLoop(boundary)], volume)
    model.geo.synchronize()
    if job["inner"]:
        # One point entity holds all inner nodes. Each ends up in whichever volume it lies in.
        model.addDiscreteEntity(0, 1)
        tags = _add_nodes(gmsh, 0, 1, count + 1, job["inner"])
        _call(gmsh, "AddElementsByType", 1, POINT, *_vector(b""), *_vector(tags))
        model.mesh.embed(0, [1], 3, min(job["volumes"]))
        model.mesh.setSize([(0, 1)], NO_REFINEMENT)
    gmsh.option.setNumber("Mesh.Algorithm3D", job["algorithm"])
    gmsh.option.setNumber("Mesh.MeshSizeMin", NO_REFINEMENT)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.option.setNumber("Mesh.Renumber", 0)
    gmsh.option.setNumber("Mesh.Optimize", 0)
    model.mesh.generate(3)
    tags, coordinates, _ = _fetch(gmsh, "GetNodes", (), 3, (-1, -1, 0, 0))
    return Filled(
        tags=tags,
        coordinates=coordinates,
        triangles=[_elements(gmsh, TRIANGLE, surface) for surface in job["surfaces"]],
        cells=[_elements(gmsh, TETRAHEDRON, volume) for volume in job["volumes"]],
    )


def _add_nodes(gmsh: ModuleType, dimension: int, entity: int, first: int, coordinates: bytes) -> bytes:
    """Add nodes to an entity, and return their tags, which count from `first`."""
    tags = array.array("q", range(first, first + len(coordinates) // (3 * WORD))).tobytes()
    _call(gmsh, "AddNodes", dimension, entity, *_vector(tags), *_vector(coordinates), *_vector(b""))
    return tags


def _elements(gmsh: ModuleType, kind: int, entity: int) -> bytes:
    """Return the nodes of an entity's elements of one type."""
    one_task = (ctypes.c_size_t(0), ctypes.c_size_t(1))
    return _fetch(gmsh, "GetElementsByType", (kind,), 2, (entity, *one_task))[1]


def _vector(data: bytes) -> tuple[bytes, ctypes.c_size_t]:
    return data, ctypes.c_size_t(len(data) // WORD)


def _fetch(
    gmsh: ModuleType, name: str, first: tuple[object, ...], count: int, last: tuple[object, ...]
) -> list[bytes]:
    """Return the `count` vectors that a function writes between its `first` and its `last` arguments."""
    vectors = [(ctypes.c_void_p(), ctypes.c_size_t()) for _ in range(count)]
    _call(gmsh, name, *first, *(ctypes.byref(part) for vector in vectors for part in vector), *last)
    copies = []
    for pointer, length in vectors:
        # Unlike `string_at`, this takes more than 2 GiB.
        copies.append(bytes((ctypes.c_char * (WORD * length.value)).from_address(pointer.value or 0)))
        gmsh.lib.gmshFree(pointer)
    return copies


def _call(gmsh: ModuleType, name: str, *arguments: object) -> None:
    """Call the C function gmshModelMesh`name`."""
    failed = ctypes.c_int()
    getattr(gmsh.lib, f"gmshModelMesh{name}")(*arguments, ctypes.byref(failed))
    if failed.value:
        raise RuntimeError(gmsh.logger.getLastError())


def _listen(jobs: queue.SimpleQueue[tuple[str, Any]]) -> None:
    """Queue each job as it comes. When the parent is gone, end the process, even if gmsh is running."""
    try:
        while os.read(0, 1):
            # A memory map does not move the file position, which the parent shares, and may exceed 2 GiB.
            with mmap.mmap(int(sys.argv[1]), 0, access=mmap.ACCESS_READ) as content:
                jobs.put(pickle.loads(content))
    finally:
        os._exit(0)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.path.extend(sys.argv[2:])
    # Keep the real output for the answers, and send whatever gmsh prints to the error stream.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    gmsh = _start()
    jobs: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(jobs,), daemon=True).start()
    counted = 0.0
    while True:
        task, job = jobs.get()
        answer = gmsh if isinstance(gmsh, ImportError) else _attempt(gmsh, task, job)
        version = getattr(gmsh, "__version__", "")
        seconds = time.process_time() - counted
        counted += seconds
        pickle.dump((answer, version, _peak_bytes(), seconds), answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()


def _start() -> ModuleType | ImportError:
    """Return the gmsh module, ready for use, or the reason why it does not load."""
    # With this entry the import of NumPy fails, and gmsh does without.
    sys.modules["numpy"] = None  # type: ignore[assignment]
    try:
        import gmsh

        gmsh.initialize(readConfigFiles=False, interruptible=False)
    except Exception as problem:
        return ImportError(str(problem))
    finally:
        del sys.modules["numpy"]
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("General.Verbosity", 1)
    return gmsh


def _attempt(gmsh: ModuleType, task: str, job: Any) -> object:
    """Return the task's answer, or its failure as an exception that the parent can unpickle."""
    try:
        gmsh.clear()
        if task == "fill":
            return fill(gmsh, job)
        import runpy

        tasks = runpy.run_path(os.path.join(os.path.dirname(__file__), "server_files.py"))
        # When gmsh's module is loaded again it finds NumPy, and the C library keeps its state.
        return tasks[task](importlib.reload(gmsh), job)
    except Exception as problem:
        return RuntimeError(str(problem))


def _peak_bytes() -> int:
    """Return the most memory that this process has held."""
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux, `getrusage` would count what the parent held when it started us.
    try:
        with open("/proc/self/status") as status:
            return 1024 * sum(int(line.split()[1]) for line in status if line.startswith("VmHWM:"))
    except OSError:
        return 0


if __name__ == "__main__":
    main()
