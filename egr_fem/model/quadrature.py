"""The surface field at the quadrature points of each facet, over which the forces are integrated.

The solver stores these values in `SurfaceField.quadrature`, so that `atom_forces` reproduces its forces.
Each row of that array ends with a copy of the field's own values at the facet's centre. If the field has
been changed since, the copy no longer matches, and the values at the quadrature points are not used.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from egr_fem.model.field import SurfaceField
from egr_fem.runtime.arrays import Floats

_COLUMNS = 12
"""The number of values at one quadrature point."""

_USED_BY_FORCES = (
    "points",
    "normals",
    "areas",
    "potential",
    "grad_solute",
    "dielectric_pressure",
    "ionic_pressure",
)


class Quadrature(NamedTuple):
    """The field at q points on each of this rank's f facets.

    Attributes:
        points: The quadrature points, (f q, 3) in Å.
        normals: The unit normals out of the solute, (f q, 3).
        areas: The weights of the rule, (f q,) in Å².
        potential: The total potential φ, (f q,) in kcal/(mol e).
        slope: The normal derivative ∂ₙφ on the solute's side, (f q,) in kcal/(mol e Å).
        singular: The Coulomb potential φ_c, (f q,) in kcal/(mol e).
        singular_slope: Its normal derivative ∂ₙφ_c, (f q,) in kcal/(mol e Å).
        dielectric_pressure: The outward pressure, (f q,) in kcal/(mol Å³).
    """

    points: Floats
    normals: Floats
    areas: Floats
    potential: Floats
    slope: Floats
    singular: Floats
    singular_slope: Floats
    dielectric_pressure: Floats

    @classmethod
    def of(cls, field: SurfaceField, singular: Floats) -> Self:
        """Return the rule whose points are those of `field`, given φ_c and its gradient (n, 4) there."""
        return cls(
            field.points,
            field.normals,
            field.areas,
            field.potential,
            np.einsum("nx,nx->n", field.grad_solute, field.normals),
            singular[:, 0],
            np.einsum("nx,nx->n", singular[:, 1:], field.normals),
            field.dielectric_pressure,
        )

    @classmethod
    def from_table(cls, table: Floats) -> Self:
        """Return the rule that `table` was made from."""
        rows = table.reshape(-1, _COLUMNS)
        return cls(rows[:, :3].copy(), rows[:, 3:6].copy(), *rows[:, 6:].T)

    def table(self, points_per_facet: int) -> Floats:
        """Return all values as one array (f, 12 q), with a row for each facet."""
        return np.column_stack(self).reshape(-1, points_per_facet * _COLUMNS)


def with_table(field: SurfaceField, table: Floats | None) -> SurfaceField:
    """Return a copy of `field` that holds the `Quadrature.table` of its facets, or none for None."""
    if table is None:
        return replace(field, quadrature=np.empty((len(field.areas), 0)))
    return replace(field, quadrature=np.hstack([table, _center_values(field)]))


def current_table(field: SurfaceField) -> Floats | None:
    """Return the `Quadrature.table` of a field, or None if it has none or has been changed since."""
    centers = _center_values(field)
    width = centers.shape[1]
    if not np.array_equal(field.quadrature[:, -width:], centers, equal_nan=True):
        return None
    return np.ascontiguousarray(field.quadrature[:, :-width])


def _center_values(field: SurfaceField) -> Floats:
    return np.column_stack([getattr(field, name) for name in _USED_BY_FORCES])
