"""Bringing a result that is spread over ranks to rank 0, for writing."""

import dataclasses
from dataclasses import replace

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np

from egr_fem.model.field import SurfaceField
from egr_fem.model.quadrature import attach_table, attached_table
from egr_fem.model.result import Result, SternField, VolumeField
from egr_fem.runtime.arrays import Floats, Indices

ORDER_DIGITS = 6
"""Decimals of Å by which facets are sorted: far below their size, far above rounding that varies by rank."""


def gather(result: Result) -> Result:
    """Return the whole result on rank 0, its facets sorted by position; elsewhere, as it was. Collective."""
    own = (result.field, result.corners, result.stern, result.volume)
    pieces = pkl5.Intracomm(result.comm).gather(own)  # unlike the plain one, this carries over 2 GB
    if pieces is None:
        return result
    fields, corners, sterns, volumes = zip(*pieces, strict=True)
    order = _order(fields)
    return replace(
        result,
        field=attach_table(_join(fields, order), _join_tables(fields, order)),
        corners=np.concatenate(corners)[order],
        stern=result.stern and _join(sterns, _order(sterns)),
        volume=result.volume and _join_volumes(volumes),
        comm=MPI.COMM_SELF,
    )


def _join_tables(fields: tuple[SurfaceField, ...], order: Indices) -> Floats | None:
    tables = [table for field in fields if (table := attached_table(field)) is not None]
    return np.concatenate(tables)[order] if tables else None


def _order(pieces: tuple[SurfaceField | SternField, ...]) -> Indices:
    return np.lexsort(np.concatenate([piece.points for piece in pieces]).round(ORDER_DIGITS).T[::-1])


def _join[T: (SurfaceField, SternField, VolumeField)](pieces: tuple[T, ...], order: Indices | slice) -> T:
    names = [member.name for member in dataclasses.fields(pieces[0])]
    return replace(pieces[0], **{n: np.concatenate([getattr(p, n) for p in pieces])[order] for n in names})


def _join_volumes(pieces: tuple[VolumeField, ...]) -> VolumeField:
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces[:-1])])
    shifted = (replace(p, cells=p.cells + start) for p, start in zip(pieces, starts, strict=True))
    return _join(tuple(shifted), slice(None))
