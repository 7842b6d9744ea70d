"""The materials of a model, as a table of regions by their cell tags."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.errors import InputError, require_number


@dataclass(frozen=True)
class Region:
    """A material outside the solute. By default it is the solvent.

    Attributes:
        eps: The relative permittivity, as a number or as a function from points (n, 3) to values (n,).
            None stands for the solvent's.
        ions: Whether the medium's mobile ions enter the region.
        bulk_potential: The potential at which the ions have their bulk concentrations.
    """

    eps: float | Callable[[Floats], Floats] | None = None
    ions: bool = True
    bulk_potential: float = 0.0

    def __post_init__(self) -> None:
        if self.eps is not None and not callable(self.eps):
            require_number("a region's permittivity", self.eps)
        if not isinstance(self.bulk_potential, Real) or not math.isfinite(self.bulk_potential):
            raise InputError(f"a bulk potential must be a finite number, not {self.bulk_potential!r}")
