"""The rotation that best superposes two sets of vectors, by Kabsch's algorithm."""

import numpy as np

from egr_fem.runtime.arrays import Floats

TIE_BREAK = 1e-6
"""This multiple of the identity, in Å², is added to the covariance matrix.

One vector, or several on one line, leave the rotation about that line undetermined. The addition then
selects the smallest of the rotations that fit equally well, and it is too small to matter otherwise.
"""


def best_rotation(before: Floats, after: Floats, weights: Floats | None = None) -> Floats:
    """Return the proper rotation R (3, 3) that minimizes Σ wᵢ |beforeᵢ R − afterᵢ|².

    The vectors are rows, so R is applied as `before @ R`. They are not centred here.

    Args:
        before: The vectors (n, 3) to be rotated, in Å.
        after: The vectors (n, 3) that they should become, in Å.
        weights: The weight (n,) of each pair. By default all are 1.
    """
    weighted = after if weights is None else weights[:, None] * after
    left, _, right = np.linalg.svd(before.T @ weighted + TIE_BREAK * np.eye(3))
    # If the best orthogonal matrix is a reflection, reverse the direction that matters least.
    left[:, 2] *= np.sign(np.linalg.det(left @ right))
    return left @ right


def rigid_motion(before: Floats, after: Floats) -> tuple[Floats, Floats]:
    """Return the rotation (3, 3) and shift (3,) for which `before @ rotation + shift` is nearest to `after`.

    Args:
        before: The positions (n, 3) to be moved, in Å.
        after: The positions (n, 3) on which they are superposed, in Å.
    """
    start = before.mean(axis=0)
    end = after.mean(axis=0)
    rotation = best_rotation(before - start, after - end)
    return rotation, end - start @ rotation
