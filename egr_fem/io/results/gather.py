"""Bringing the molecular surface to rank 0, for the report, which holds all of it in one page."""

from dataclasses import replace

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np

from egr_fem.io.results.sorting import sort_facets
from egr_fem.model.quadrature import with_table
from egr_fem.model.result import Result
from egr_fem.runtime.arrays import Array
from egr_fem.runtime.collective import together


def gather(result: Result) -> Result:
    """Sort the facets of `result`, and then gather them as `gather_sorted` does. Collective."""
    return gather_sorted(sort_facets(_surface_only(result)))


def gather_sorted(result: Result) -> Result:
    """Return the result with all ranks' facets on rank 0, and elsewhere with the rank's own. Collective.

    The Stern layer, the volume and the values at the quadrature points are left out.
    """
    comm = result.comm
    result = _surface_only(result)
    arrays = {name: concatenated(values, comm) for name, values in vars(result.field).items()}
    corners = concatenated(result.corners, comm)
    return replace(result, field=replace(result.field, **arrays), corners=corners, comm=MPI.COMM_SELF)


def concatenated(values: Array, comm: MPI.Comm) -> Array:
    """Return all ranks' rows of `values` on rank 0, and elsewhere the rank's own. Collective."""
    if comm.size == 1:
        return values
    pieces = pkl5.Intracomm(comm).gather(values)  # Unlike a plain gather, this can exceed 2 GiB.
    with together(comm):
        return values if pieces is None else np.concatenate(pieces)


def _surface_only(result: Result) -> Result:
    return replace(result, field=with_table(result.field, None), stern=None, volume=None)
