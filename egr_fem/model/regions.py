"""The materials of a model: a table of its regions, and a table of the interfaces between them.

Assembly, curving, refinement, the pressures and the mesh files all loop over these two tables. A further
material is one more row in each, and a mesher that tags its cells.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np

from egr_fem.model.medium import Medium
from egr_fem.model.mesh import (
    MEMBRANE,
    MEMBRANE_FACE,
    MOLECULAR_SURFACE,
    SOLUTE,
    SOLVENT,
    STERN,
    STERN_SURFACE,
)
from egr_fem.runtime.arrays import Floats, Mask
from egr_fem.runtime.errors import InputError, require_number


@dataclass(frozen=True)
class Region:
    """A material outside the solute. By default it is the solvent.

    Attributes:
        eps: The relative permittivity, as a number or as a function from points (n, 3) in Å to values (n,).
            None stands for the solvent's.
        ions: Whether the medium's mobile ions enter the region.
        bulk_potential: The potential at which the ions have their bulk concentrations, in the `unit` of the
            call that gets this region.

    Examples:
        An oxide in the cells with the tag 7, for the `regions` of `recover`:

        >>> regions = {7: egr_fem.Region(eps=4, ions=False)}
    """

    eps: float | Callable[[Floats], Floats] | None = None
    ions: bool = True
    bulk_potential: float = 0.0

    def __post_init__(self) -> None:
        if self.eps is not None and not callable(self.eps):
            require_number("a region's permittivity", self.eps)
        if not isinstance(self.bulk_potential, Real) or not math.isfinite(self.bulk_potential):
            raise InputError(f"a bulk potential must be a finite number, not {self.bulk_potential!r}")


class RegionKind(NamedTuple):
    """A row of the table of regions.

    Attributes:
        name: The name of its physical volume in a .msh file.
        material: A function from a medium to the region's material, or to None if it has no such region.
    """

    name: str
    material: Callable[[Medium], Region | None]


class InterfaceKind(NamedTuple):
    """A row of the table of interfaces.

    Attributes:
        inner: The tag of the region from which the facets are seen. Their normals point out of it.
        outer: The tags of the regions that may lie beyond them.
    """

    inner: int
    outer: tuple[int, ...]


REGIONS = {
    SOLUTE: RegionKind("solute", lambda medium: Region(medium.eps_solute, ions=False)),
    SOLVENT: RegionKind("solvent", lambda medium: Region(medium.eps_solvent)),
    STERN: RegionKind(
        "stern", lambda medium: Region(medium.eps_solvent, ions=False) if medium.stern else None
    ),
    MEMBRANE: RegionKind(
        "membrane", lambda medium: Region(medium.membrane.eps, ions=False) if medium.membrane else None
    ),
}
"""The regions of our own meshes, by cell tag."""

INTERFACES = {
    MOLECULAR_SURFACE: InterfaceKind(SOLUTE, (SOLVENT, STERN, MEMBRANE)),
    STERN_SURFACE: InterfaceKind(STERN, (SOLVENT,)),
    MEMBRANE_FACE: InterfaceKind(MEMBRANE, (SOLVENT, STERN)),
}
"""The interfaces of our own meshes, by facet tag, from the inside out."""


def regions_of(medium: Medium) -> dict[int, Region]:
    """Return the regions that a medium has, by cell tag. Each permittivity is a number."""
    return {tag: region for tag, kind in REGIONS.items() if (region := kind.material(medium))}


class Materials(NamedTuple):
    """The table of regions as arrays that an array of cell tags can index. Other tags have zeros.

    Attributes:
        eps: The relative permittivity.
        ions: Whether mobile ions enter the region.
    """

    eps: Floats
    ions: Mask


def materials_of(medium: Medium) -> Materials:
    """Return the materials of a medium's regions."""
    table = Materials(np.zeros(max(REGIONS) + 1), np.zeros(max(REGIONS) + 1, bool))
    for tag, region in regions_of(medium).items():
        assert isinstance(region.eps, float)
        table.eps[tag] = region.eps
        table.ions[tag] = region.ions
    return table
