"""Matrix-free evaluation of the volume terms a(u, v) = ∫ ε ∇u·∇v + screening u v.

The kernels work cell by cell, and use SIMD across the quadrature points. DOLFINx can apply a form without a
matrix too, but it takes over ten times as long, and cannot give the diagonal.
"""

from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from egr_fem.geometry.facets import geometry_element, tabulated
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.compat import cell_nodes
from egr_fem.runtime.jit.decorators import inner_kernel, kernel
from egr_fem.runtime.jit.simd import LANES, aligned, load, store, total, zeros


class Cells(NamedTuple):
    """The c cells of one rank, with their basis functions tabulated at q quadrature points.

    The rule is padded with zero weights to a multiple of the SIMD width. A cell has g geometry nodes and d
    DOFs.

    Attributes:
        nodes: The positions (n, 3) of the geometry's nodes, in Å. This is the mesh's own array, not a copy.
        corners: All geometry nodes (c, g) of each cell, as rows of `nodes`.
        dofs: The DOFs (c, d) of each cell.
        slopes: The table (3g, q) whose row 3k + a is the derivative of the geometry's basis function k along
            reference axis a.
        shapes: The table (4d, q) whose rows 4k to 4k + 3 are the value and the three reference derivatives of
            the space's basis function k.
        weights: The quadrature weights (1, q).
    """

    nodes: Floats
    corners: Indices
    dofs: Indices
    slopes: Floats
    shapes: Floats
    weights: Floats


def cells_of(space: fem.FunctionSpace, points: Floats, weights: Floats) -> Cells:
    """Tabulate `space` and its geometry for the quadrature rule of `points` (q, 3) and `weights` (q,)."""
    padding = -len(weights) % LANES
    points = np.pad(points, ((0, padding), (0, 0)), mode="edge")

    def table(rows: Floats) -> Floats:
        result = aligned((rows.size // len(points), len(points)))
        result[:] = rows.reshape(result.shape)
        return result

    geometry = space.mesh.geometry
    return Cells(
        np.ascontiguousarray(geometry.x),
        cell_nodes(geometry).view(np.uint32),
        space.dofmap.list.view(np.uint32),
        table(tabulated(geometry_element(space.mesh), 1, points)[1:].transpose(2, 0, 1)),
        table(tabulated(space.element.basix_element, 1, points).transpose(2, 0, 1)),
        table(np.pad(weights, (0, padding))),
    )


@inner_kernel
def metric(cells: Cells, c: int, q: int) -> tuple[Any, ...]:
    """Return the geometric factors of cell c, as SIMD vectors over the quadrature points from q on.

    With the weight w and the Jacobian J, they are w |det J|, and then the entries 00, 11, 22, 01, 02 and 12
    of the symmetric matrix w |det J| J⁻¹ J⁻ᵀ.
    """
    nodes = cells.nodes
    slopes = cells.slopes
    ax = ay = az = bx = by = bz = cx = cy = cz = zeros()
    origin = cells.corners[c, 0]
    for k in range(1, cells.corners.shape[1]):
        node = cells.corners[c, k]
        x = nodes[node, 0] - nodes[origin, 0]
        y = nodes[node, 1] - nodes[origin, 1]
        z = nodes[node, 2] - nodes[origin, 2]
        along = load(slopes, 3 * k, q)
        ax, ay, az = ax + x * along, ay + y * along, az + z * along
        along = load(slopes, 3 * k + 1, q)
        bx, by, bz = bx + x * along, by + y * along, bz + z * along
        along = load(slopes, 3 * k + 2, q)
        cx, cy, cz = cx + x * along, cy + y * along, cz + z * along
    # With a, b and c the columns of J, the rows of its adjugate are b × c, c × a and a × b.
    ux, uy, uz = by * cz - bz * cy, bz * cx - bx * cz, bx * cy - by * cx
    vx, vy, vz = cy * az - cz * ay, cz * ax - cx * az, cx * ay - cy * ax
    wx, wy, wz = ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx
    determinant = ax * ux + ay * uy + az * uz
    weight = load(cells.weights, 0, q) * (1.0 if total(determinant) > 0 else -1.0)
    scale = weight / determinant
    return (
        weight * determinant,
        scale * (ux * ux + uy * uy + uz * uz),
        scale * (vx * vx + vy * vy + vz * vz),
        scale * (wx * wx + wy * wy + wz * wz),
        scale * (ux * vx + uy * vy + uz * vz),
        scale * (ux * wx + uy * wy + uz * wz),
        scale * (vx * wx + vy * wy + vz * wz),
    )


def action(
    cells: Cells, eps: Floats, screening: Floats, in_solute: Mask, solute: Floats, solvent: Floats
) -> tuple[Floats, float]:
    """Return the vector a(u, ·) and the number a(u, u), both over this rank's cells alone.

    Args:
        cells: The tabulated cells.
        eps: The permittivity (c,) in each cell.
        screening: The coefficient (c,) of u v in each cell.
        in_solute: Whether (c,) each cell takes u from `solute` instead of `solvent`.
        solute: The values of u at the DOFs, including ghosts, as seen from the solute.
        solvent: The values as seen from the other cells. The two may differ, so u may jump at the surface.
    """
    result = np.zeros(len(solvent))
    work = aligned((4, cells.weights.shape[1]))
    return result, _action(cells, eps, screening, in_solute, solute, solvent, work, result)


@kernel
def _action(
    cells: Cells,
    eps: Floats,
    screening: Floats,
    in_solute: Mask,
    solute: Floats,
    solvent: Floats,
    fluxes: Floats,
    result: Floats,
) -> float:
    """Add a(u, ·) to `result`, and return a(u, u). r, s and t are u's derivatives on the reference cell."""
    shapes = cells.shapes
    dofs = cells.dofs
    own = np.empty(dofs.shape[1])
    square = zeros()
    for c in range(len(dofs)):
        if eps[c] == 0 and screening[c] == 0:
            continue
        for k in range(len(own)):
            own[k] = solute[dofs[c, k]] if in_solute[c] else solvent[dofs[c, k]]
        for q in range(0, shapes.shape[1], LANES):
            value = r = s = t = zeros()
            for k in range(len(own)):
                value += own[k] * load(shapes, 4 * k, q)
                r += own[k] * load(shapes, 4 * k + 1, q)
                s += own[k] * load(shapes, 4 * k + 2, q)
                t += own[k] * load(shapes, 4 * k + 3, q)
            volume, rr, ss, tt, rs, rt, st = metric(cells, c, q)
            store(fluxes, 0, q, screening[c] * volume * value)
            store(fluxes, 1, q, eps[c] * (rr * r + rs * s + rt * t))
            store(fluxes, 2, q, eps[c] * (rs * r + ss * s + st * t))
            store(fluxes, 3, q, eps[c] * (rt * r + st * s + tt * t))
            square += value * load(fluxes, 0, q) + r * load(fluxes, 1, q)
            square += s * load(fluxes, 2, q) + t * load(fluxes, 3, q)
        for k in range(len(own)):
            sums = zeros()
            for q in range(0, shapes.shape[1], LANES):
                first = load(fluxes, 0, q) * load(shapes, 4 * k, q)
                second = load(fluxes, 1, q) * load(shapes, 4 * k + 1, q)
                first += load(fluxes, 2, q) * load(shapes, 4 * k + 2, q)
                second += load(fluxes, 3, q) * load(shapes, 4 * k + 3, q)
                sums += first + second
            result[dofs[c, k]] += total(sums)
    return float(total(square))


@kernel
def diagonal(cells: Cells, eps: Floats, screening: Floats, size: int) -> Floats:
    """Return a(v, v) over this rank's cells, for each of its `size` basis functions v."""
    shapes = cells.shapes
    result = np.zeros(size)
    for c in range(len(cells.dofs)):
        for q in range(0, shapes.shape[1], LANES):
            volume, rr, ss, tt, rs, rt, st = metric(cells, c, q)
            for k in range(cells.dofs.shape[1]):
                value = load(shapes, 4 * k, q)
                r = load(shapes, 4 * k + 1, q)
                s = load(shapes, 4 * k + 2, q)
                t = load(shapes, 4 * k + 3, q)
                stiffness = r * (rr * r + 2 * (rs * s + rt * t)) + s * (ss * s + 2 * st * t) + tt * t * t
                result[cells.dofs[c, k]] += total(eps[c] * stiffness + screening[c] * volume * value * value)
    return result


@kernel
def point_volumes(cells: Cells, chosen: Indices) -> Floats:
    """Return the physical quadrature weights (m, q) in the m `chosen` cells, in Å³."""
    volumes = np.empty((len(chosen), cells.weights.shape[1]))
    for n in range(len(chosen)):
        for q in range(0, volumes.shape[1], LANES):
            store(volumes, n, q, metric(cells, chosen[n], q)[0])
    return volumes
