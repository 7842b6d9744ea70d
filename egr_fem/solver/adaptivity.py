"""Adaptive meshing: the next mesh gets shorter edges around the facets whose fits are worst.

The indicator of a facet is η = r A^¼, where r is the root mean square residual of its fit and A its area.
"""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from egr_fem.geometry.facets import typical_edges
from egr_fem.model.field import SurfaceField
from egr_fem.model.mesh import MeshPlan

AREA_POWER = 0.25
"""The power of the area in the indicator. Without it, facets that are small already are marked too often."""

MARKED = 0.03
"""Each pass halves the edges at this share of the facets, those with the largest indicators."""

SLOPE = 0.35
"""From there the edges grow by this much for each Å. A gentler slope costs unknowns and gains little."""

DECIMALS = 4
"""The marked places are rounded to this many decimals of Å, so that no rank's rounding changes the mesh."""


def adapted(plan: MeshPlan, field: SurfaceField, comm: MPI.Comm) -> MeshPlan:
    """Return the plan of the next mesh, given the field that was recovered on that of `plan`. Collective."""
    indicators = field.residual * field.areas**AREA_POWER
    marked = indicators > np.quantile(np.concatenate(comm.allgather(indicators)), 1 - MARKED)
    edges = typical_edges(field.areas[marked]) / 2 * 2**plan.settings.refine
    own = np.column_stack([field.points[marked], edges, np.full(len(edges), SLOPE)])
    spots = np.concatenate(comm.allgather(own)).round(DECIMALS)
    return replace(plan, spots=np.vstack([plan.spots, spots[np.lexsort(spots.T)]]))
