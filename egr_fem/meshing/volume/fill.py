"""Tetrahedra between the triangulated surfaces and a far sphere."""

import math
from typing import TYPE_CHECKING, NamedTuple

from mpi4py import MPI

import numpy as np

from egr_fem.meshing.gmsh.client import Gmsh
from egr_fem.meshing.jobs import Jobs
from egr_fem.meshing.surface.triangulate import Triangulation
from egr_fem.meshing.volume.boundaries import Outline, outline_of
from egr_fem.meshing.volume.wedges import without_wedges
from egr_fem.model.mesh import SOLUTE, MeshPlan, Tetrahedra
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.collective import together
from egr_fem.runtime.errors import NumericalError

if TYPE_CHECKING:
    from egr_fem.meshing.gmsh.server import Filled, FillJob, Grading

HXT = 10
DELAUNAY = 1
"""These are gmsh's numbers for its fast algorithm, and for a slower one that fails on other inputs."""

NEAR_SLOPE = 0.36
KNEE = 1.4
FAR_SLOPE = 0.8
"""Edges grow by NEAR_SLOPE × h for each Å from the surface until they are KNEE × h long, then by
FAR_SLOPE × h. The first layer of cells sets the error of the surface field, and the rest only the cost."""

STEEPEST_H = 0.75
"""The slopes stop growing at this h, in Å, since steeper ones make worse cells and cost iterations."""

COARSE = (1.0, 4 / 3)
"""Between these values of h, in Å, the slopes outside the solute grow again in proportion to h. Meshes that
coarse are used for the energy, to which those cells matter little."""

FAR_QUARTER = 1.8
"""A quarter circle of the outer boundary has FAR_QUARTER / slope edges. At π/2 they would be as long as the
size function asks there, and a little more keeps them shorter."""

APART = 25_000
"""From this many triangles on, HXT fills the volumes in separate jobs. Two jobs both work on the shell
between them, which adds a third to the work; for fewer triangles a second rank does not make up for that."""

OPEN_COST = 1.4
"""For each of its triangles, the open solvent takes this many times as long to fill as another volume."""

MOST_JOBS = 3
"""The largest number of gmsh jobs for one mesh. They go to the first ranks."""

LEAST_PATIENCE = 30.0
PATIENCE_PER_TRIANGLE = 1e-3
"""gmsh is stopped after LEAST_PATIENCE + PATIENCE_PER_TRIANGLE × triangles / slope seconds, which is some
twenty times what HXT needs."""

VOLUME_TOLERANCE = 1e-6
"""The sum of a volume's cells may differ from the volume by this share, which allows for rounding."""

_CELL_BYTES = 32
"""gmsh returns each cell as four node tags of eight bytes."""


class _Part(NamedTuple):
    """The cells of one job.

    Attributes:
        nodes: The nodes (n, 3) that the job has added, in Å. They are numbered after the outline's vertices.
        cells: The vertices (c, 4) of each cell.
        regions: The tag (c,) of each cell.
    """

    nodes: Floats
    cells: Indices
    regions: Indices


def fill(
    comm: MPI.Comm,
    gmsh: Gmsh,
    triangulation: Triangulation,
    plan: MeshPlan,
    algorithm: int,
) -> Tetrahedra | None:
    """Return on rank 0 a mesh of flat cells that has these triangles as facets. Collective."""
    far_slope = FAR_SLOPE * _solvent_scale(plan.settings.h)
    outline = outline_of(triangulation, plan, math.ceil(FAR_QUARTER / far_slope))
    # The slower algorithm is the last resort, and in one job it may change the triangles if it must.
    apart = algorithm == HXT and len(outline.triangles) >= APART
    groups = _group_volumes(outline) if apart else [np.arange(len(outline.parents))]
    jobs = Jobs(comm, [_cost(outline, group) for group in groups])
    with together(comm):
        own = {job: _filled(gmsh, outline, groups[job], plan, algorithm) for job in jobs.mine}
    parts = jobs.collect(own)
    with together(comm):
        return _joined(outline, parts) if parts else None


def _group_volumes(outline: Outline) -> list[Indices]:
    """Group the volumes into jobs: the open solvent, any layer between it and the solute, and the rest."""
    volumes = np.arange(len(outline.parents))
    layer = (outline.parents == 0) & (outline.regions != SOLUTE)
    groups = [volumes[:1], volumes[layer], volumes[(volumes > 0) & ~layer]]
    return [group for group in groups if len(group)]


def _cost(outline: Outline, volumes: Indices) -> float:
    triangles = float(np.isin(outline.labels, _shells(outline, volumes)).sum())
    return triangles * (OPEN_COST if 0 in volumes else 1.0)


def _shells(outline: Outline, volumes: Indices) -> Indices:
    """Return the shells that bound these volumes."""
    bounding = np.isin(outline.parents, volumes)
    bounding[volumes] = True
    return np.flatnonzero(bounding)


def _filled(gmsh: Gmsh, outline: Outline, volumes: Indices, plan: MeshPlan, algorithm: int) -> _Part:
    """Fill some of the volumes, check the cells, and ready them for curving and refining."""
    job = _job(outline, volumes, plan, algorithm)
    near_slope = NEAR_SLOPE * min(plan.settings.h, STEEPEST_H)
    patience = LEAST_PATIENCE + PATIENCE_PER_TRIANGLE * len(outline.triangles) / near_slope
    filled: Filled = gmsh.run("fill", job, patience)
    if len(volumes) < len(outline.parents):
        _require_same_triangles(job, filled)
    nodes, cells, triangles = _numbered(outline, job, filled, plan.center)
    inside = np.repeat(volumes, [len(block) // _CELL_BYTES for block in filled["cells"]])
    mesh = Tetrahedra(np.vstack([outline.vertices, nodes]), cells, outline.regions[inside])
    _check(mesh.nodes, cells, inside, outline, volumes)
    if plan.degree > 1 or plan.settings.refine:
        # The outer boundary stays flat, and so has no wedges.
        is_far = np.isin(triangles[:, 0], outline.triangles[outline.labels == 0])
        mesh = without_wedges(mesh, triangles[~is_far])
    return _Part(mesh.nodes[len(outline.vertices) :], mesh.cells, mesh.regions)


def _job(outline: Outline, volumes: Indices, plan: MeshPlan, algorithm: int) -> "FillJob":
    """Return the job for gmsh, which counts entities and nodes from 1."""
    centered = outline.vertices - plan.center  # gmsh's tolerances scale with the coordinates.
    by_shell = np.argsort(outline.labels, kind="stable")
    triangles = np.split(outline.triangles[by_shell], np.bincount(outline.labels).cumsum())
    shells = {}
    for shell in _shells(outline, volumes).tolist():
        nodes = np.flatnonzero(np.bincount(triangles[shell].ravel()))
        shells[shell + 1] = (nodes + 1).tobytes(), centered[nodes].tobytes(), (triangles[shell] + 1).tobytes()
    return {
        "shells": shells,
        "holes": {v + 1: (np.flatnonzero(outline.parents == v) + 1).tolist() for v in volumes.tolist()},
        "sources": [shell for shell in shells if shell > 1],
        "gradings": _gradings(volumes, outline.regions[volumes], float(plan.settings.h)),
        "far_radius": float(plan.far_radius),
        "algorithm": algorithm,
    }


def _gradings(volumes: Indices, regions: Indices, h: float) -> list["Grading"]:
    gradings: list[Grading] = []
    for chosen, scale in ((regions == SOLUTE, min(h, STEEPEST_H)), (regions != SOLUTE, _solvent_scale(h))):
        tags = (volumes[chosen] + 1).tolist()
        if tags:
            gradings.append(
                {"volumes": tags, "near": NEAR_SLOPE * scale, "knee": KNEE * h, "far": FAR_SLOPE * scale}
            )
    return gradings


def _solvent_scale(h: float) -> float:
    """Return the factor on the slopes outside the solute."""
    return min(h, STEEPEST_H) * min(max(h, COARSE[0]), COARSE[1]) / COARSE[0]


def _numbered(
    outline: Outline, job: "FillJob", filled: "Filled", center: Floats
) -> tuple[Floats, Indices, Indices]:
    """Return the nodes that gmsh has added, the cells, and the triangles that bound them."""
    tags = np.frombuffer(filled["tags"], np.int64)
    cells = np.frombuffer(b"".join(filled["cells"]), np.int64).reshape(-1, 4)
    # gmsh numbers its own nodes after the highest tag that it was given.
    highest = max(np.frombuffer(nodes, np.int64)[-1] for nodes, _, _ in job["shells"].values())
    used = np.zeros(max(tags.max(), highest) + 1, bool)
    used[cells] = True
    added = (tags > highest) & used[tags]
    numbers = np.arange(len(used)) - 1
    numbers[tags[added]] = len(outline.vertices) + np.arange(added.sum())
    nodes = center + np.frombuffer(filled["coordinates"]).reshape(-1, 3)[added]
    return nodes, numbers[cells], numbers[np.frombuffer(filled["triangles"], np.int64).reshape(-1, 3)]


def _require_same_triangles(job: "FillJob", filled: "Filled") -> None:
    """Refuse cells that would not meet those of another job."""

    def in_order(nodes: bytes) -> Indices:
        triangles = np.sort(np.frombuffer(nodes, np.int64).reshape(-1, 3), axis=1)
        return triangles[np.lexsort(triangles.T)]

    given = b"".join(triangles for _, _, triangles in job["shells"].values())
    if not np.array_equal(in_order(given), in_order(filled["triangles"])):
        raise NumericalError("gmsh changed the triangles of the surface")


def _check(nodes: Floats, cells: Indices, inside: Indices, outline: Outline, volumes: Indices) -> None:
    """Refuse cells that are inverted, or that do not fill the `volumes`."""
    a, b, c = (nodes[cells[:, k]] - nodes[cells[:, 0]] for k in (1, 2, 3))
    sizes = np.einsum("cx,cx->c", a, np.cross(b, c)) / 6
    if not (sizes > 0).all():
        raise NumericalError(f"gmsh made {np.sum(sizes <= 0)} flat or inverted cells")
    filled = np.bincount(inside, sizes, len(outline.volumes))[volumes]
    if not np.allclose(filled, outline.volumes[volumes], rtol=VOLUME_TOLERANCE, atol=0):
        raise NumericalError("gmsh's cells do not fill the space between the surfaces")


def _joined(outline: Outline, parts: list[_Part]) -> Tetrahedra:
    shared = len(outline.vertices)
    earlier = 0
    cells = []
    for part in parts:
        cells.append(np.where(part.cells < shared, part.cells, part.cells + earlier))
        earlier += len(part.nodes)
    nodes = np.vstack([outline.vertices, *(part.nodes for part in parts)])
    return Tetrahedra(nodes, np.vstack(cells), np.concatenate([part.regions for part in parts]))
