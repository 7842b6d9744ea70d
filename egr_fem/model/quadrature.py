"""The surface field at several points of each facet, over which the forces are integrated.

It rides along with the `SurfaceField` that it refines, so that `atom_forces` gives the solver's own forces.
It is no member of that record: a field that a user builds or changes with `replace` has none.
"""

from typing import NamedTuple, Self

import numpy as np

from egr_fem.model.field import SurfaceField
from egr_fem.runtime.arrays import Floats

_ATTRIBUTE = "_quadrature"
_COLUMNS = 12


class Quadrature(NamedTuple):
    """Values at q points on each of this rank's f facets; all are (f q,) but the first two.

    Attributes:
        points: (f q, 3), Å.
        normals: (f q, 3).
        areas: Å², the rule's weights.
        potential: φ.
        slope: ∂ₙφ in the solute.
        singular: φ_c.
        singular_slope: ∂ₙφ_c.
        dielectric_pressure: Outward.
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
        """Return the rule of a field's own points, given φ_c and its gradient (n, 4) there."""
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
        """Undo `table`."""
        rows = table.reshape(-1, _COLUMNS)
        return cls(rows[:, :3].copy(), rows[:, 3:6].copy(), *rows[:, 6:].T)

    def table(self, points_a_facet: int) -> Floats:
        """Return the values with one row a facet."""
        return np.column_stack(self).reshape(-1, points_a_facet * _COLUMNS)


def attach_table(field: SurfaceField, table: Floats | None) -> SurfaceField:
    """Let a field carry the `Quadrature.table` of its facets, if there is one; return the field."""
    if table is not None:
        vars(field)[_ATTRIBUTE] = table
    return field


def attached_table(field: SurfaceField) -> Floats | None:
    """Return the table that a field carries."""
    return vars(field).get(_ATTRIBUTE)
