"""Integrals of the volume terms a(u, v) = ∫ ε ∇u·∇v + screening u v, without a sparse matrix.

The kernels take `LANES` cells at a time, one in each SIMD lane. DOLFINx can apply a form without a matrix
too, but it takes over ten times as long, and cannot give the diagonal.
"""

from typing import NamedTuple

import numpy as np
from dolfinx import fem

from egr_fem.geometry.facets import geometry_element, tabulated
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.compat import cell_nodes
from egr_fem.runtime.jit.decorators import inner_kernel, kernel
from egr_fem.runtime.jit.simd import LANES, aligned, gather, load, magnitude, scatter_add, store, total, zeros

FACTORS = 7
"""The number of factors of the form at a quadrature point; see `_write_factors`."""


class Cells(NamedTuple):
    """The c cells of one rank, with their basis functions tabulated at q quadrature points.

    A cell has g geometry nodes and d DOFs.

    Attributes:
        nodes: The coordinates (3n,) of the geometry's nodes, in Å. This is a view of the mesh's own array.
        corners: All geometry nodes (c, g) of each cell.
        dofs: The DOFs (c, d) of each cell.
        slopes: The three reference derivatives (q, g, 3) of the geometry's basis functions.
        shapes: The value and the three reference derivatives (q, d, 4) of the space's basis functions.
        weights: The quadrature weights (q,).
    """

    nodes: Floats
    corners: Indices
    dofs: Indices
    slopes: Floats
    shapes: Floats
    weights: Floats


def cells_of(space: fem.FunctionSpace, points: Floats, weights: Floats) -> Cells:
    """Tabulate `space` and its geometry for the quadrature rule of `points` (q, 3) and `weights` (q,)."""
    geometry = space.mesh.geometry
    return Cells(
        geometry.x.reshape(-1),
        cell_nodes(geometry).view(np.uint32),
        space.dofmap.list.view(np.uint32),
        tabulated(geometry_element(space.mesh), 1, points)[1:].transpose(1, 2, 0).copy(),
        tabulated(space.element.basix_element, 1, points).transpose(1, 2, 0).copy(),
        np.array(weights),
    )


def action(
    cells: Cells, eps: Floats, screening: Floats, values: Floats, inner: tuple[Mask, Floats] | None = None
) -> tuple[Floats, float]:
    """Return the vector a(u, ·) and the number a(u, u), both over this rank's cells alone.

    Args:
        cells: The tabulated cells.
        eps: The permittivity (c,) in each cell.
        screening: The coefficient (c,) of u v in each cell.
        values: The values of u at the DOFs, including ghosts.
        inner: A mask (c,) of some cells, and other values that hold in those, so that u may jump.
    """
    result = np.zeros(len(values))
    reads = cells.dofs
    if inner is not None:
        reads = reads + (len(values) * inner[0]).astype(np.uint32)[:, None]
        values = np.concatenate([values, inner[1]])
        reads.flags.writeable = cells.dofs.flags.writeable  # One compiled kernel then serves both cases.
    return result, _action(cells, _workspace(cells, eps, screening), reads, values, result)


def diagonal(cells: Cells, eps: Floats, screening: Floats, size: int) -> Floats:
    """Return a(v, v) over this rank's cells, for each of its `size` basis functions v."""
    products = np.einsum("kkn->kn", basis_products(cells)).copy()
    result = np.zeros(size)
    _add_diagonal(cells, _workspace(cells, eps, screening), products, result)
    return result


def basis_products(cells: Cells) -> Floats:
    """Return the table (d, d, 7q) whose product with the factors of a cell is that cell's matrix."""
    pairs = np.einsum("qka,qjb->kjqab", cells.shapes, cells.shapes)
    mixed = pairs[..., [1, 1, 2], [2, 3, 3]] + pairs[..., [2, 3, 3], [1, 1, 2]]
    products = np.concatenate([np.einsum("...aa->...a", pairs), mixed], axis=3)
    return products.reshape(*products.shape[:2], -1)


def integrals(cells: Cells, eps: Floats, screening: Floats, products: Floats) -> Floats:
    """Return the integrals in each cell for m combinations `products` (m, 7q) of the `basis_products`.

    The result (batches, m, LANES) is in single precision. Cell c is in lane c % LANES of batch c // LANES,
    and the unused lanes of the last batch are zero.
    """
    result = np.empty((-(-len(eps) // LANES), len(products), LANES), np.float32)
    work = _workspace(cells, eps, screening)
    _write_integrals(cells, work, np.ascontiguousarray(products), result)
    return result


def point_volumes(cells: Cells, chosen: Indices) -> Floats:
    """Return the physical quadrature weights (m, q) in the m `chosen` cells, in Å³."""
    some = cells._replace(corners=cells.corners.take(chosen, axis=0))
    some.corners.flags.writeable = cells.corners.flags.writeable
    volumes = aligned((len(cells.weights), len(chosen) + LANES))
    _write_volumes(some, _workspace(cells, np.zeros(len(chosen)), np.ones(len(chosen))), volumes)
    return volumes[:, : len(chosen)].T


class _Workspace(NamedTuple):
    """The coefficients of all cells, and tables with a column for each cell of one batch.

    Attributes:
        coefficients: The rows ε and screening, padded with zeros to whole batches.
        positions: The coordinates (3g, LANES) of the nodes, relative to the first.
        factors: The factors (7q, LANES) of the form.
        own: The values (d, LANES) of a function at the DOFs.
        fluxes: The factors times that function's value and derivatives, (4q, LANES).
    """

    coefficients: Floats
    positions: Floats
    factors: Floats
    own: Floats
    fluxes: Floats


def _workspace(cells: Cells, eps: Floats, screening: Floats) -> _Workspace:
    coefficients = np.zeros((2, len(eps) + LANES))
    coefficients[0, : len(eps)] = eps
    coefficients[1, : len(eps)] = screening
    points, dofs, _ = cells.shapes.shape
    rows = (3 * cells.corners.shape[1], FACTORS * points, dofs, 4 * points)
    return _Workspace(coefficients, *(aligned((count, LANES)) for count in rows))


@inner_kernel
def _write_factors(cells: Cells, work: _Workspace, first: int) -> None:
    """Fill `work.factors` for the batch of cells from `first` on.

    With the weight w and the Jacobian J, the factors at a point are screening w |det J|, and then the
    entries 00, 11, 22, 01, 02 and 12 of the symmetric matrix ε w |det J| J⁻¹ J⁻ᵀ.
    """
    slopes = cells.slopes
    positions = work.positions
    factors = work.factors
    for axis in range(3):
        origin = gather(cells.nodes, cells.corners, first, 0, 3, axis)
        for k in range(1, slopes.shape[1]):
            store(positions, 3 * k + axis, 0, gather(cells.nodes, cells.corners, first, k, 3, axis) - origin)
    eps = load(work.coefficients, 0, first)
    screening = load(work.coefficients, 1, first)
    for q in range(len(slopes)):
        ax = ay = az = bx = by = bz = cx = cy = cz = zeros()
        for k in range(1, slopes.shape[1]):
            x = load(positions, 3 * k, 0)
            y = load(positions, 3 * k + 1, 0)
            z = load(positions, 3 * k + 2, 0)
            along = slopes[q, k, 0]
            ax, ay, az = ax + x * along, ay + y * along, az + z * along
            along = slopes[q, k, 1]
            bx, by, bz = bx + x * along, by + y * along, bz + z * along
            along = slopes[q, k, 2]
            cx, cy, cz = cx + x * along, cy + y * along, cz + z * along
        # With a, b and c the columns of J, the rows of its adjugate are b × c, c × a and a × b.
        ux, uy, uz = by * cz - bz * cy, bz * cx - bx * cz, bx * cy - by * cx
        vx, vy, vz = cy * az - cz * ay, cz * ax - cx * az, cx * ay - cy * ax
        wx, wy, wz = ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx
        determinant = magnitude(ax * ux + ay * uy + az * uz)
        scale = cells.weights[q] * eps / determinant
        row = FACTORS * q
        store(factors, row, 0, cells.weights[q] * screening * determinant)
        store(factors, row + 1, 0, scale * (ux * ux + uy * uy + uz * uz))
        store(factors, row + 2, 0, scale * (vx * vx + vy * vy + vz * vz))
        store(factors, row + 3, 0, scale * (wx * wx + wy * wy + wz * wz))
        store(factors, row + 4, 0, scale * (ux * vx + uy * vy + uz * vz))
        store(factors, row + 5, 0, scale * (ux * wx + uy * wy + uz * wz))
        store(factors, row + 6, 0, scale * (vx * wx + vy * wy + vz * wz))


@kernel
def _action(cells: Cells, work: _Workspace, reads: Indices, values: Floats, result: Floats) -> float:
    """Add a(u, ·) to `result`, and return a(u, u). Cell c takes u from values[reads[c]].

    r, s and t are u's derivatives on the reference cell.
    """
    shapes = cells.shapes
    coefficients, _, factors, own, fluxes = work
    square = zeros()
    for first in range(0, len(reads), LANES):
        if total(magnitude(load(coefficients, 0, first)) + magnitude(load(coefficients, 1, first))) == 0:
            continue
        for k in range(len(own)):
            store(own, k, 0, gather(values, reads, first, k, 1, 0))
        _write_factors(cells, work, first)
        for q in range(len(shapes)):
            value = r = s = t = zeros()
            for k in range(len(own)):
                nodal = load(own, k, 0)
                value += shapes[q, k, 0] * nodal
                r += shapes[q, k, 1] * nodal
                s += shapes[q, k, 2] * nodal
                t += shapes[q, k, 3] * nodal
            row = FACTORS * q
            rs, rt, st = load(factors, row + 4, 0), load(factors, row + 5, 0), load(factors, row + 6, 0)
            mass = load(factors, row, 0) * value
            along_r = load(factors, row + 1, 0) * r + rs * s + rt * t
            along_s = rs * r + load(factors, row + 2, 0) * s + st * t
            along_t = rt * r + st * s + load(factors, row + 3, 0) * t
            square += value * mass + r * along_r + s * along_s + t * along_t
            store(fluxes, 4 * q, 0, mass)
            store(fluxes, 4 * q + 1, 0, along_r)
            store(fluxes, 4 * q + 2, 0, along_s)
            store(fluxes, 4 * q + 3, 0, along_t)
        for k in range(len(own)):
            value = r = s = t = zeros()
            for q in range(len(shapes)):
                value += shapes[q, k, 0] * load(fluxes, 4 * q, 0)
                r += shapes[q, k, 1] * load(fluxes, 4 * q + 1, 0)
                s += shapes[q, k, 2] * load(fluxes, 4 * q + 2, 0)
                t += shapes[q, k, 3] * load(fluxes, 4 * q + 3, 0)
            scatter_add(result, cells.dofs, first, k, (value + r) + (s + t))
    return float(total(square))


@inner_kernel
def _write_products(products: Floats, factors: Floats, result: Floats) -> None:
    """Write the matrix product of `products` (m, 7q) and the `factors` to `result` (m, LANES)."""
    last = len(products) - 1
    # Four rows at a time keep the processor busy. Those beyond the end repeat the last.
    for m in range(0, len(products), 4):
        rows = m, min(m + 1, last), min(m + 2, last), min(m + 3, last)
        a = b = c = d = zeros()
        for n in range(len(factors)):
            factor = load(factors, n, 0)
            a += products[np.uint64(rows[0]), n] * factor
            b += products[np.uint64(rows[1]), n] * factor
            c += products[np.uint64(rows[2]), n] * factor
            d += products[np.uint64(rows[3]), n] * factor
        store(result, rows[0], 0, a)
        store(result, rows[1], 0, b)
        store(result, rows[2], 0, c)
        store(result, rows[3], 0, d)


@kernel
def _add_diagonal(cells: Cells, work: _Workspace, products: Floats, result: Floats) -> None:
    for first in range(0, len(cells.dofs), LANES):
        _write_factors(cells, work, first)
        _write_products(products, work.factors, work.own)
        for k in range(len(products)):
            scatter_add(result, cells.dofs, first, k, load(work.own, k, 0))


@kernel
def _write_integrals(cells: Cells, work: _Workspace, products: Floats, result: Floats) -> None:
    for batch in range(len(result)):
        _write_factors(cells, work, batch * LANES)
        _write_products(products, work.factors, result[batch])


@kernel
def _write_volumes(cells: Cells, work: _Workspace, volumes: Floats) -> None:
    for first in range(0, len(cells.corners), LANES):
        _write_factors(cells, work, first)
        for q in range(len(volumes)):
            store(volumes, q, first, load(work.factors, FACTORS * q, 0))
