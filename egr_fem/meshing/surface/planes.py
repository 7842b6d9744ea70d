"""The rules by which edits keep a surface mesh conforming to the planes that have cut it.

A vertex lies on a plane if its coordinate equals the plane's exactly. A mesh conforms to a plane if no edge
crosses the plane, and if the edges in the plane form simple closed loops, with one triangle on either side of
each edge. The surface then never touches the plane without passing through it, which gmsh could not fill.
"""

from egr_fem.geometry.vectors import Vector
from egr_fem.meshing.surface.work_mesh import WorkMesh
from egr_fem.runtime.arrays import Indices
from egr_fem.runtime.jit.decorators import inner_kernel

CLEARANCE = 0.2
"""A vertex that is not on a plane keeps this fraction of its target edge length away from it.

Any nearer, the tetrahedra between the vertex and the plane would be slivers.
"""


@inner_kernel
def _is_on(work: WorkMesh, v: int, plane: int) -> bool:
    return bool(work.vertices[v, int(work.planes[plane, 0])] == work.planes[plane, 1])


@inner_kernel
def may_collapse(work: WorkMesh, quad: tuple[int, int, int, int], new: Indices, new_count: int) -> bool:
    """Return whether the start of the edge `quad` may merge into its end, which makes the `new` triangles."""
    a, b, left, right = quad
    for plane in range(len(work.planes)):
        if _is_on(work, a, plane):
            if not _is_on(work, b, plane):
                return False
        elif _is_on(work, b, plane):
            for n in range(new_count):
                if _is_on(work, new[n, 1], plane) and _is_on(work, new[n, 2], plane):
                    return False
                for k in range(1, 3):
                    if new[n, k] != left and new[n, k] != right and _is_on(work, new[n, k], plane):
                        return False
    return True


@inner_kernel
def may_flip(work: WorkMesh, quad: tuple[int, int, int, int]) -> bool:
    """Return whether neither diagonal of `quad` lies in a plane."""
    for plane in range(len(work.planes)):
        for k in (0, 2):
            if _is_on(work, quad[k], plane) and _is_on(work, quad[k + 1], plane):
                return False
    return True


@inner_kernel
def may_move(work: WorkMesh, v: int, x: Vector) -> bool:
    """Return whether vertex v, if moved to x, stays on its planes and clear of the others."""
    for plane in range(len(work.planes)):
        axis = int(work.planes[plane, 0])
        old = work.vertices[v, axis] - work.planes[plane, 1]
        new = x[axis] - work.planes[plane, 1]
        if old == 0:
            if new != 0:
                return False
        elif old * new <= 0 or abs(new) < min(abs(old), CLEARANCE * work.sizes[v]):
            return False
    return True
