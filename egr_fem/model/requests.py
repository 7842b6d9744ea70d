"""Validation of the arguments that a caller passes to the solver."""

import numpy as np
import numpy.typing as npt

from egr_fem.model.atoms import Atoms
from egr_fem.model.medium import Medium
from egr_fem.model.settings import Settings
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.errors import InputError


def checked_medium(atoms: Atoms, medium: Medium | None) -> Medium:
    """Check the types of both arguments, and return `medium` or, for None, the default medium."""
    if not isinstance(atoms, Atoms) or not isinstance(medium, Medium | None):
        raise InputError("give the molecule as Atoms, from read_pqr for example, and the medium as a Medium")
    return medium or Medium()


def require_support(medium: Medium, settings: Settings) -> None:
    """Refuse options that are not implemented for a medium with a membrane."""
    if medium.membrane is None:
        return
    if medium.membrane.voltage and settings.output.forces:
        raise InputError("forces are not worked out under a voltage; ask for the two in separate runs")
    if medium.membrane.voltage and medium.nonlinear:
        raise InputError("a voltage is worked out for the linear equation only, not for the nonlinear one")
    if settings.solver.regularization == "global":
        raise InputError("the global regularization needs one permittivity outside, and so takes no membrane")


def checked_points(points: npt.ArrayLike) -> Floats:
    """Return `points` as a new array (n, 3), or raise an InputError if they are not finite 3-vectors."""
    try:
        array = np.array(points, dtype=float, order="C")
    except (TypeError, ValueError) as problem:
        raise InputError(f"points must be finite numbers of shape (n, 3): {problem}") from None
    if array.ndim != 2 or array.shape[1] != 3 or not np.isfinite(array).all():
        raise InputError(f"points must be finite numbers of shape (n, 3); their shape is {array.shape}")
    return array
