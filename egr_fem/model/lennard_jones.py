"""A force field's table of van der Waals parameters."""

from typing import NamedTuple

from egr_fem.runtime.arrays import Floats, Indices


class LennardJones(NamedTuple):
    """The pair potential C₁₂/r¹² − C₆/r⁶ − C₄/r⁴ among n atoms of t types, in kcal/mol with r in Å.

    Attributes:
        types: The type (n,) of each atom, counted from 0.
        table: The coefficients C₁₂, C₆ and C₄ (t, t, 3) of each pair of types. C₄ is zero, except for the
            metal ions of Amber's 12-6-4 model.
    """

    types: Indices
    table: Floats
