"""Bringing a result that is spread over ranks to rank 0, for writing."""

from dataclasses import replace
from typing import Any

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np
import numpy.typing as npt

from egr_fem.model.result import Result, VolumeField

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
        field=_join(fields, order),
        corners=np.concatenate(corners)[order],
        stern=result.stern and _join(sterns, _order(sterns)),
        volume=result.volume and _join_volumes(volumes),
        comm=MPI.COMM_SELF,
    )


def _order(pieces: tuple[Any, ...]) -> npt.NDArray:
    return np.lexsort(np.concatenate([piece.points for piece in pieces]).round(ORDER_DIGITS).T[::-1])


def _join(pieces: tuple[Any, ...], order: npt.NDArray | slice) -> Any:
    names = [name for name, value in vars(pieces[0]).items() if isinstance(value, np.ndarray)]
    return replace(pieces[0], **{n: np.concatenate([getattr(p, n) for p in pieces])[order] for n in names})


def _join_volumes(pieces: tuple[VolumeField, ...]) -> VolumeField:
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces[:-1])])
    shifted = (replace(p, cells=p.cells + start) for p, start in zip(pieces, starts, strict=True))
    return _join(tuple(shifted), slice(None))
