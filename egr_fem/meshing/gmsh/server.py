"""The child process in which gmsh fills closed surfaces with tetrahedra, and reads and writes its files.

A byte on its standard input says that a pickled job is in the file whose descriptor is its first argument.
The other arguments are where to look for modules. It answers on its standard output, with the job's result,
gmsh's version and its own peak memory.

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
from types import ModuleType
from typing import Any, TypedDict

TRIANGLE = 2
TETRAHEDRON = 4
"""These are gmsh's numbers for the two types of element."""

WORD = 8
"""The size in bytes of a coordinate, and also of a node's tag."""

FIELD_REACH = 10
"""The size field is defined out to this multiple of the job's extent, which is beyond every cell."""


class Grading(TypedDict):
    """How the size of the cells in some volumes grows with their distance d from the nearest triangle.

    With s = (that triangle's size) + near · d, the size is s + (far / near − 1) · max(0, s − knee).

    Attributes:
        volumes: The tags of the volumes to which this applies.
        near: The slope of the size near the surfaces.
        knee: The size at which the slope changes, in Å.
        far: The slope where the size exceeds `knee`.
    """

    volumes: list[int]
    near: float
    knee: float
    far: float


class FillJob(TypedDict):
    """Triangulated surfaces, and the volumes between them to fill. Tags are positive.

    Attributes:
        nodes: The coordinates in Å of the nodes, whose tags count from 1.
        surfaces: For each surface's tag, the nodes of its triangles.
        distant: The nodes of further triangles that bound nothing, and only set the cells' sizes.
        volumes: For each volume's tag, all surfaces that bound it. A volume must be connected.
        sources: The surfaces whose triangles set the cells' sizes.
        gradings: The rules for the sizes. Every volume is in exactly one of them.
        extent: The largest magnitude of a coordinate, in Å.
        algorithm: The value of gmsh's option `Mesh.Algorithm3D`.
    """

    nodes: bytes
    surfaces: dict[int, bytes]
    distant: bytes
    volumes: dict[int, list[int]]
    sources: list[int]
    gradings: list[Grading]
    extent: float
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
    sources = job["sources"]
    if job["distant"]:
        sources = [*sources, max(surfaces) + 1]
        surfaces = surfaces | {sources[-1]: job["distant"]}
    for surface in surfaces:
        model.addDiscreteEntity(2, surface)
    # Surfaces share nodes where they meet, so all nodes belong to the first.
    tags = array.array("q", range(1, len(job["nodes"]) // (3 * WORD) + 1)).tobytes()
    _call(gmsh, "AddNodes", 2, min(surfaces), *_vector(tags), *_vector(job["nodes"]), *_vector(b""))
    for surface, triangles in surfaces.items():
        _call(gmsh, "AddElementsByType", surface, TRIANGLE, *_vector(b""), *_vector(triangles))
    for volume, boundary in job["volumes"].items():
        model.geo.addVolume([model.geo.addSurfaceLoop(boundary)], volume)
    model.geo.synchronize()
    field = model.mesh.field
    sizes = field.add("Min")
    reach = FIELD_REACH * job["extent"]
    field.setNumbers(sizes, "FieldsList", [_graded(field, sources, reach, each) for each in job["gradings"]])
    field.setAsBackgroundMesh(sizes)
    gmsh.option.setNumber("Mesh.Algorithm3D", job["algorithm"])
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.option.setNumber("Mesh.Renumber", 0)
    # HXT's own optimizer can take minutes on a steeply graded mesh; the general one takes a moment.
    gmsh.option.setNumber("Mesh.Optimize", 0)
    model.mesh.generate(3)
    model.mesh.optimize("", force=True)
    tags, coordinates, _ = _fetch(gmsh, "GetNodes", (), 3, (-1, -1, 0, 0))
    return Filled(
        tags=tags,
        coordinates=coordinates,
        triangles=[_elements(gmsh, TRIANGLE, surface) for surface in job["surfaces"]],
        cells=[_elements(gmsh, TETRAHEDRON, volume) for volume in job["volumes"]],
    )


def _graded(field: Any, sources: list[int], reach: float, grading: Grading) -> int:
    """Add a field of sizes that holds in the grading's volumes, and return its tag."""
    linear = field.add("Extend")
    field.setNumbers(linear, "SurfacesList", sources)
    field.setNumber(linear, "DistMax", reach)
    field.setNumber(linear, "SizeMax", reach * grading["near"])
    piecewise = field.add("MathEval")
    bend = grading["far"] / grading["near"] - 1
    field.setString(piecewise, "F", f"F{linear} + {bend:.9f} * max(0, F{linear} - {grading['knee']:.9f})")
    restricted: int = field.add("Restrict")
    field.setNumber(restricted, "InField", piecewise)
    field.setNumbers(restricted, "VolumesList", grading["volumes"])
    return restricted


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
    while True:
        task, job = jobs.get()
        answer = gmsh if isinstance(gmsh, ImportError) else _attempt(gmsh, task, job)
        version = getattr(gmsh, "__version__", "")
        pickle.dump((answer, version, _peak_bytes()), answers, pickle.HIGHEST_PROTOCOL)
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
