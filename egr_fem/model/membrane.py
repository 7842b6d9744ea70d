"""An implicit membrane: an unbounded slab of lipid across the z axis."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Literal

from egr_fem.runtime.errors import InputError, require_number

LARGEST_LIPID_PROBE = 20.0
"""A larger probe, in Å, is a slip of units, and would make the search for the lipid very slow."""


@dataclass(frozen=True)
class Membrane:
    """A slab with its own permittivity and no ions, whose faces are normal to z. Pores keep their water.

    Attributes:
        thickness: The distance between the two faces, in Å.
        center: The height z of the slab's middle, in Å. For a trajectory, "lipids" takes it from the
            topology's lipids in each frame.
        eps: The relative permittivity of the lipid.
        probe: The radius of the ball that stands for a lipid, in Å. The lipid fills all that this ball can
            reach from the sides, within the slab.
        voltage: The potential of the bath below the slab, in mV. The bath above is at zero.

    Examples:
        >>> medium = egr_fem.Medium(salt=0.15, membrane=egr_fem.Membrane(thickness=30, voltage=100))
        >>> medium.membrane.faces
        (-15.0, 15.0)
    """

    thickness: float
    center: float | Literal["lipids"] = 0.0
    eps: float = 2.0
    probe: float = 2.7
    voltage: float = 0.0

    def __post_init__(self) -> None:
        require_number("the membrane's thickness", self.thickness)
        require_number("the membrane's permittivity", self.eps)
        require_number("the lipid probe", self.probe)
        if self.probe > LARGEST_LIPID_PROBE:
            raise InputError(f"the lipid probe must be at most {LARGEST_LIPID_PROBE:g} Å, not {self.probe:g}")
        for name, value in vars(self).items():
            if name == "center" and isinstance(value, str) and value == "lipids":
                continue
            if not isinstance(value, Real) or not math.isfinite(value):
                raise InputError(f"the membrane's {name} must be a finite number, not {value!r}")
            object.__setattr__(self, name, float(value))

    @property
    def faces(self) -> tuple[float, float]:
        """The heights z of the lower and the upper face, in Å."""
        if isinstance(self.center, str):
            raise InputError("the membrane's centre can be taken from the lipids only in a topology's frames")
        return self.center - self.thickness / 2, self.center + self.thickness / 2
