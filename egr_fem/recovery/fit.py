"""The least-squares fit of one side at many targets.

The table of the functions' values at a patch's nodes is factorized as QR. The functions' jets F, which are
their values and gradients at the target, go through the same column operations, and end as Z = R⁻ᵀF. For
samples b the fit's jet is then Zᵀ Qᵀ b, and |Z| is the factor by which the fit amplifies errors in b.
"""

from typing import NamedTuple

import numpy as np

from egr_fem.recovery.basis import Basis, localize, room, tabulate
from egr_fem.recovery.factors import Factors, empty_factors, keep
from egr_fem.recovery.gram_schmidt import orthogonalize, row_product
from egr_fem.recovery.patches import Patches
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.jit.decorators import inner_kernel, kernel
from egr_fem.runtime.jit.simd import LANES, aligned, load, padded, store, zeros

FAINT = 10.0
"""A node at r patch sizes is left out if taper r² exceeds this, so that its weight is below 1/121.

On a protein that is a third to a half of the nodes, and the fits are no less accurate without them.
"""

AMPLE = 4
"""Faint nodes are left out only if the patch has at least this many nodes for each column."""

type _Samples = tuple[Floats, bool]


class Fits(NamedTuple):
    """The fits on p patches.

    The second axis of `jets` and `coefficients` has three entries. The first is the unconstrained fit. The
    others are its changes under a unit Lagrange multiplier on its value, and on its normal derivative.

    Attributes:
        jets: The value and the gradient at the target, (p, 3, 4).
        coefficients: The coefficients of the m functions, (p, 3, m).
        sizes: The root mean square distance of each patch's nodes from its target, (p,) in Å.
        misfit: The weighted sum of squared residuals, (p,). The weights have a mean square of 1.
        counts: The number of nodes in each patch, (p,).
        dropped: The number of columns that were left out, (p,).
        ill_posed: 0, `NEEDS_NODES` or `UNDETERMINED`, (p,).
    """

    jets: Floats
    coefficients: Floats
    sizes: Floats
    misfit: Floats
    counts: Indices
    dropped: Indices
    ill_posed: Indices


class _Scratch(NamedTuple):
    """The work arrays for one patch.

    The table has a row for the samples, and a spare one for pairing. Its column i is for the patch's node
    `slots[i]`.
    """

    local: Floats
    weights: Floats
    table: Floats
    jets: Floats
    upper: Floats
    slots: Indices


def fit(basis: Basis, normals: Floats, patches: Patches, samples: Floats, *, by_node: bool = False) -> Fits:
    """Fit `basis` on each of the `patches`.

    Args:
        basis: The functions at each of t targets.
        normals: The directions (t, 3) of the normal derivatives in `Fits`.
        patches: The nodes of each fit.
        samples: One value for each entry of `patches.members`.
        by_node: Whether `samples` has one value for each of `patches.points` instead.
    """
    no_factors = empty_factors(np.zeros(0, np.int64), 0)
    return _run(basis, normals, patches, (samples, by_node), no_factors)


def factorize(basis: Basis, normals: Floats, patches: Patches) -> tuple[Fits, Factors]:
    """Fit `basis` to zeros, and return the factors that `refit` needs too. The arguments are as for `fit`."""
    factors = empty_factors(np.diff(patches.start), basis.width)
    fits = _run(basis, normals, patches, (np.zeros(len(patches.points)), True), factors)
    return fits, factors


def _run(basis: Basis, normals: Floats, patches: Patches, samples: _Samples, factors: Factors) -> Fits:
    count = len(patches.rows)
    length = room(patches)
    rows = basis.width + 2
    fits = Fits(
        jets=np.zeros((count, 3, 4)),
        coefficients=np.zeros((count, 3, basis.width)),
        sizes=np.zeros(count),
        misfit=np.zeros(count),
        counts=np.diff(patches.start),
        dropped=np.zeros(count, np.int64),
        ill_posed=np.zeros(count, np.int64),
    )
    work = _Scratch(
        local=aligned((4, length)),
        weights=aligned((1, length)),
        table=aligned((rows, length)),
        jets=aligned((rows, LANES)),
        upper=aligned((rows, rows)),
        slots=np.empty(length, np.uint32),
    )
    _fit_patches(basis, normals, patches, samples, fits, factors, work)
    return fits


@kernel
def _fit_patches(
    basis: Basis,
    normals: Floats,
    patches: Patches,
    samples: _Samples,
    fits: Fits,
    factors: Factors,
    work: _Scratch,
) -> None:
    for p in range(len(patches.rows)):
        width, count = _fit_patch(basis, normals, patches, p, samples, fits, work)
        if len(factors.stencils):
            _spread(work.table, width, work.slots[:count], fits.counts[p])
            _spread(work.weights, 1, work.slots[:count], fits.counts[p])
            keep(factors, p, work.table, work.jets, work.weights, width, fits.sizes[p])


@inner_kernel
def _fit_patch(
    basis: Basis, normals: Floats, patches: Patches, p: int, samples: _Samples, fits: Fits, work: _Scratch
) -> tuple[int, int]:
    """Fit patch p, and return the numbers of its columns and of the nodes that it has used."""
    local, weights, table, jets, upper, slots = work
    polynomials = (basis.degree + 1) ** 2 + basis.radial
    row = patches.rows[p]
    first = patches.start[p]
    size = localize(patches, p, basis.targets[row], 0.0, local)
    fits.sizes[p] = size
    is_ample = fits.counts[p] >= AMPLE * (len(table) - 2)
    count = _drop_faint(basis.tapers[row] if is_ample else 0.0, local, fits.counts[p], slots)
    width = tabulate(basis, row, size, local, count, table, jets)
    values, by_node = samples
    store(table, width, max(padded(count) - LANES, 0), 0.0)
    for i in range(count):
        table[width, i] = values[patches.members[first + slots[i]] if by_node else first + slots[i]]
    _weigh(basis.tapers[row], local, count, fits.counts[p], weights, table, width)
    fits.dropped[p], fits.ill_posed[p] = orthogonalize(table, jets, upper, count, width, polynomials)
    fits.misfit[p] = row_product(table, width, width, count)
    _solve(upper, jets, width, normals[row], size, fits.jets[p], fits.coefficients[p])
    return width, count


@inner_kernel
def _drop_faint(taper: float, local: Floats, count: int, slots: Indices) -> int:
    """Move the nodes that are not `FAINT` to the front of `local`, note their `slots`, and count them."""
    kept = np.uint64(0)
    for i in range(count):
        x, y, z, square = local[0, i], local[1, i], local[2, i], local[3, i]
        local[0, kept], local[1, kept], local[2, kept], local[3, kept] = x, y, z, square
        slots[kept] = i
        kept += np.uint64(taper * square <= FAINT)
    return np.int64(kept)  # type: ignore[return-value]


@inner_kernel
def _spread(table: Floats, rows: int, slots: Indices, count: int) -> None:
    """Move the first rows' entries back to the `slots` among `count` nodes, and set the others to zero."""
    for k in range(rows):
        i = len(slots) - 1
        for slot in range(padded(count) - 1, -1, -1):
            is_kept = i >= 0 and slots[i] == slot
            table[k, slot] = table[k, i] if is_kept else 0.0
            i -= is_kept


@inner_kernel
def _weigh(
    taper: float, local: Floats, count: int, whole: int, weights: Floats, table: Floats, width: int
) -> None:
    """Multiply the entries of `count` nodes by weights whose squares sum to `whole`. The padding gets 0."""
    for i in range(0, count, LANES):
        inverse = 1 / (1 + taper * load(local, 3, i))
        store(weights, 0, i, inverse * inverse)
    for i in range(count, padded(count)):
        weights[0, i] = 0.0
    scale = np.sqrt(whole / row_product(weights, 0, 0, count))
    for i in range(0, count, LANES):
        weight = scale * load(weights, 0, i)
        store(weights, 0, i, weight)
        for k in range(width + 1):
            store(table, k, i, weight * load(table, k, i))


@inner_kernel
def _solve(
    upper: Floats,
    jets: Floats,
    width: int,
    normal: Floats,
    size: float,
    fit_jets: Floats,
    coefficients: Floats,
) -> None:
    """Solve R c = y for the three entries of `Fits`, where y is Qᵀb, Z's value and Z's normal derivative."""
    frees = values = slopes = zeros()
    for k in range(width - 1, -1, -1):
        if upper[k, k] == 0.0:
            continue
        free = upper[k, width]
        value = jets[k, 0]
        jet = load(jets, k, 0)
        slope = (jets[k, 1] * normal[0] + jets[k, 2] * normal[1] + jets[k, 3] * normal[2]) * (1 / size)
        frees = frees + free * jet
        values = values + value * jet
        slopes = slopes + slope * jet
        row = upper[k, k + 1 : width]
        later = coefficients[:, k + 1 :]
        for j in range(len(row)):
            free = free - row[j] * later[0, j]
            value = value - row[j] * later[1, j]
            slope -= row[j] * later[2, j]
        inverse = 1 / upper[k, k]
        coefficients[0, k] = free * inverse
        coefficients[1, k] = value * inverse
        coefficients[2, k] = slope * inverse
    for part, sums in enumerate((frees, values, slopes)):
        store(jets, width, 0, sums)  # Single SIMD lanes can only be read from a table.
        for c in range(4):
            fit_jets[part, c] = jets[width, c] * (1 / size if c else 1.0)
