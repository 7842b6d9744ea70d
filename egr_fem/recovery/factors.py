"""The factors of the fits, which turn new samples into jets and misfits by one sparse product."""

from typing import NamedTuple

import numpy as np

from egr_fem.recovery.basis import room
from egr_fem.recovery.patches import Patches
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.jit.decorators import inner_kernel, kernel
from egr_fem.runtime.jit.simd import LANES, aligned, load, padded, store, total, zeros


class Factors(NamedTuple):
    """The factors of p patches, in b rows. Each row serves one SIMD vector, or LANES nodes, of a patch.

    Attributes:
        first: Where each patch's rows start, (p + 1,). Patch i has those from first[i] to first[i + 1].
        stencils: The four weights by which each node enters the jet, and its weight in the fit, (b, 5 LANES).
        ranges: The orthonormal columns Q, (b, m LANES). Single precision suffices, as they only give misfits.
    """

    first: Indices
    stencils: Floats
    ranges: Floats


def empty_factors(counts: Indices, width: int) -> Factors:
    """Return empty factors for patches of `counts` (p,) nodes, and for `width` functions."""
    blocks = (counts + LANES - 1) // LANES
    first = np.concatenate([[0], np.cumsum(blocks)])
    stencils = aligned((first[-1], 5 * LANES))
    ranges = np.zeros((first[-1], width * LANES), np.float32)
    return Factors(first, stencils, ranges)


@inner_kernel
def keep(
    factors: Factors, p: int, table: Floats, jets: Floats, weights: Floats, width: int, size: float
) -> None:
    """Store Q and the stencils Q Z of one patch. A backward sweep makes up for Q's loss of orthogonality.

    Args:
        factors: The factors to write to.
        p: The number of the patch.
        table: The matrix Q, with a row for each function.
        jets: The matrix Z, with a row for each function.
        weights: The weights of the nodes, (1, n).
        width: The number of functions.
        size: The patch's unit of length, in Å.
    """
    stencils = factors.stencils
    first = factors.first[p]
    blocks = factors.first[p + 1] - factors.first[p]
    for k in range(width - 1, -1, -1):
        for c in range(4):
            sums = zeros()
            for b in range(blocks):
                sums += load(table, k, b * LANES) * load(stencils, first + b, c * LANES)
            share = jets[k, c] - total(sums)
            for b in range(blocks):
                moved = load(stencils, first + b, c * LANES) + share * load(table, k, b * LANES)
                store(stencils, first + b, c * LANES, moved)
    for b in range(blocks):
        weight = load(weights, 0, b * LANES)
        for c in range(4):
            scale = weight * (1 / size if c else 1.0)
            store(stencils, first + b, c * LANES, scale * load(stencils, first + b, c * LANES))
        store(stencils, first + b, 4 * LANES, weight)
        for k in range(width):
            store(factors.ranges, first + b, k * LANES, load(table, k, b * LANES))


def refit(factors: Factors, patches: Patches, samples: Floats) -> tuple[Floats, Floats]:
    """Return the unconstrained jets (p, 4) and misfits (p,), given a sample for each member of `patches`."""
    jets = np.empty((len(patches.rows), 4))
    misfit = np.empty(len(patches.rows))
    weighted = aligned((1, room(patches)))
    shares = np.empty(factors.ranges.shape[1] // LANES)
    _apply(factors, patches.start, samples, (weighted, shares), jets, misfit)
    return jets, misfit


@kernel
def _apply(
    factors: Factors,
    start: Indices,
    samples: Floats,
    scratch: tuple[Floats, Floats],
    jets: Floats,
    misfit: Floats,
) -> None:
    weighted, shares = scratch
    first, stencils, ranges = factors
    for p in range(len(misfit)):
        count = start[p + 1] - start[p]
        blocks = first[p + 1] - first[p]
        for i in range(padded(count)):
            weighted[0, i] = samples[start[p] + i] if i < count else 0.0
        value = x = y = z = zeros()
        for b in range(blocks):
            row = first[p] + b
            u = load(weighted, 0, b * LANES)
            value = value + u * load(stencils, row, 0)
            x = x + u * load(stencils, row, LANES)
            y = y + u * load(stencils, row, 2 * LANES)
            z = z + u * load(stencils, row, 3 * LANES)
            store(weighted, 0, b * LANES, u * load(stencils, row, 4 * LANES))
        jets[p, 0] = total(value)
        jets[p, 1] = total(x)
        jets[p, 2] = total(y)
        jets[p, 3] = total(z)
        misfit[p] = _misfit(ranges, first[p], blocks, weighted, shares)


@inner_kernel
def _misfit(ranges: Floats, first: int, blocks: int, weighted: Floats, shares: Floats) -> float:
    """Return |b − Q Qᵀ b|² of the weighted samples b."""
    for k in range(len(shares)):
        sums = zeros()
        for b in range(blocks):
            sums += load(ranges, first + b, k * LANES) * load(weighted, 0, b * LANES)
        shares[k] = total(sums)
    squares = zeros()
    for b in range(blocks):
        rest = load(weighted, 0, b * LANES)
        for k in range(len(shares)):
            rest -= shares[k] * load(ranges, first + b, k * LANES)
        squares += rest * rest
    misfit: float = total(squares)
    return misfit
