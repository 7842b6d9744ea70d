"""Bringing a result that is spread over ranks to rank 0, for writing."""

import dataclasses
from dataclasses import replace

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np

from egr_fem.model.field import SurfaceField
from egr_fem.model.result import Result, SternField, VolumeField
from egr_fem.runtime.arrays import Indices

ORDER_DIGITS = 6
"""Facets are sorted by this many decimals of Å, which resolves them but not the rounding of each rank."""


def gather(result: Result) -> Result:
    """Return the whole result on rank 0, with sorted facets, and elsewhere the rank's part. Collective."""
    own = (result.field, result.corners, result.stern, result.volume)
    pieces = pkl5.Intracomm(result.comm).gather(own)  # Unlike a plain gather, this can exceed 2 GiB.
    if pieces is None:
        return result
    fields, corners, sterns, volumes = zip(*pieces, strict=True)
    order = _order(fields)
    return replace(
        result,
        field=_join(fields, order),
        corners=np.concatenate(corners)[order],
        stern=result.stern and _join(sterns, _order(sterns)),
        volume=result.volume and _join_volumes(volumes),
        comm=MPI.COMM_SELF,
    )


def _order(pieces: tuple[SurfaceField | SternField, ...]) -> Indices:
    return np.lexsort(np.concatenate([piece.points for piece in pieces]).round(ORDER_DIGITS).T[::-1])


def _join[T: (SurfaceField, SternField, VolumeField)](pieces: tuple[T, ...], order: Indices | slice) -> T:
    names = [member.name for member in dataclasses.fields(pieces[0])]
    return replace(pieces[0], **{n: np.concatenate([getattr(p, n) for p in pieces])[order] for n in names})


def _join_volumes(pieces: tuple[VolumeField, ...]) -> VolumeField:
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces[:-1])])
    shifted = (replace(p, cells=p.cells + start) for p, start in zip(pieces, starts, strict=True))
    return _join(tuple(shifted), slice(None))
