"""What is kept of the fits to repeat them for other samples, as one sparse product."""

from typing import NamedTuple

import numpy as np

from egr_fem.recovery.basis import room
from egr_fem.recovery.patches import Patches
from egr_fem.runtime.arrays import Array
from egr_fem.runtime.compiled import inner_kernel, kernel
from egr_fem.runtime.lanes import LANES, aligned, load, padded, store, total, zeros


class Factors(NamedTuple):
    """A row for each LANES nodes of a patch; patch p has those from first[p] to first[p + 1].

    Attributes:
        stencils: (b, 5 LANES): the weights that give the jet, and the nodes' own.
        ranges: (b, m LANES): Q, in single precision, since it only gives the misfit.
    """

    first: Array
    stencils: Array
    ranges: Array


def empty_factors(counts: Array, width: int) -> Factors:
    """Return room for patches of these many nodes, and for `width` functions."""
    first = np.concatenate([[0], np.cumsum(-(-counts // LANES))])
    return Factors(first, aligned((first[-1], 5 * LANES)), np.zeros((first[-1], width * LANES), np.float32))


@inner_kernel
def keep(
    factors: Factors, p: int, table: Array, jets: Array, weights: Array, width: int, size: float
) -> None:
    """Write Q, and Q Z by a backward sweep that makes up for Q's loss of orthogonality."""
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


def refit(factors: Factors, patches: Patches, samples: Array) -> tuple[Array, Array]:
    """Return the free fits' jets (p, 4) and misfits (p,) for other samples."""
    jets = np.empty((len(patches.rows), 4))
    misfit = np.empty(len(patches.rows))
    own = aligned((1, room(patches)))
    shares = np.empty(factors.ranges.shape[1] // LANES)
    _apply(factors, patches.start, samples, (own, shares), jets, misfit)
    return jets, misfit


@kernel
def _apply(
    factors: Factors, start: Array, samples: Array, scratch: tuple[Array, Array], jets: Array, misfit: Array
) -> None:
    (own, shares) = scratch
    (first, stencils, ranges) = factors
    for p in range(len(misfit)):
        count = start[p + 1] - start[p]
        blocks = first[p + 1] - first[p]
        for i in range(padded(count)):
            own[0, i] = samples[start[p] + i] if i < count else 0.0
        value = x = y = z = zeros()
        for b in range(blocks):
            row = first[p] + b
            u = load(own, 0, b * LANES)
            value = value + u * load(stencils, row, 0)
            x = x + u * load(stencils, row, LANES)
            y = y + u * load(stencils, row, 2 * LANES)
            z = z + u * load(stencils, row, 3 * LANES)
            store(own, 0, b * LANES, u * load(stencils, row, 4 * LANES))
        jets[p, 0] = total(value)
        jets[p, 1] = total(x)
        jets[p, 2] = total(y)
        jets[p, 3] = total(z)
        misfit[p] = _misfit(ranges, first[p], blocks, own, shares)


@inner_kernel
def _misfit(ranges: Array, first: int, blocks: int, own: Array, shares: Array) -> float:
    """Return |b − Q Qᵀ b|² of the weighted samples b."""
    for k in range(len(shares)):
        sums = zeros()
        for b in range(blocks):
            sums += load(ranges, first + b, k * LANES) * load(own, 0, b * LANES)
        shares[k] = total(sums)
    squares = zeros()
    for b in range(blocks):
        rest = load(own, 0, b * LANES)
        for k in range(len(shares)):
            rest -= shares[k] * load(ranges, first + b, k * LANES)
        squares += rest * rest
    misfit: float = total(squares)
    return misfit
