"""Choosing h so that the estimated error of the energy stays within a tolerance."""

from egr_fem.model.settings import Settings
from egr_fem.solver.error_estimates import SATURATION

TYPICAL = {1: (1.2e-2, 2.8), 2: (7e-4, 3.2), 3: (5e-5, 4.0)}
"""By degree: the estimate for a typical molecule at h = 1 Å as a share of its energy, and its power of h."""

COARSEST = 1.4
"""Å. A larger h saves next to nothing."""

FINEST_FIRST = 0.45
"""Å. No first try is finer, since a molecule may be much easier than is typical."""

FINEST = 0.2
"""Å. A tolerance that needs less is not pursued: a protein would have millions of unknowns."""

AIM = 0.7
"""A further try aims at this share of the tolerance, so that it is the last."""

MOST_TRIES = 4


def first_h(tolerance: float, degree: int, refine: int = 0) -> float:
    """Return the h at which a typical molecule meets the tolerance after that many refinements, Å."""
    share, power = TYPICAL[degree]
    edge = max((tolerance / share) ** (1 / power), FINEST_FIRST)
    return round(min(edge * 2**refine, COARSEST), 2)


def needed_h(settings: Settings, energy: float, error: float) -> float | None:
    """Return the h that would meet the tolerance, or None if this solve has met it or has none."""
    tolerance = settings.solver.tolerance
    if tolerance is None or error <= tolerance * abs(energy):
        return None
    _, power = TYPICAL[settings.solver.degree]
    h = min(settings.mesh.h, SATURATION) * (AIM * tolerance * abs(energy) / error) ** (1 / power)
    return float(f"{h:.2g}")


def obstacle(edge: float, tries: int, mesh_is_given: bool) -> str | None:
    """Say why there will be no further try with edges of this length, if there is a reason."""
    if mesh_is_given:
        return "the mesh was given"
    if edge < FINEST:
        return f"a tolerance takes h no lower than {FINEST:g}, counted after any refinement"
    return f"{tries} meshes have fallen short" if tries >= MOST_TRIES else None


def shortfall(settings: Settings, energy: float, error: float, cause: str) -> str:
    """Return the warning for a tolerance that was not met."""
    share = f"{error / abs(energy):.2g}" if energy else "all"
    remedy = f"an h of about {needed_h(settings, energy, error)} Å"
    if settings.mesh.refine:
        remedy += f" with refine {settings.mesh.refine}"
    if settings.solver.degree < 3:
        remedy += ", or a higher degree"
    return (
        f"the tolerance {settings.solver.tolerance:g} is not met: the estimated error is {share} of "
        f"the energy at h = {settings.mesh.h:g}. It needs {remedy}, but {cause}"
    )
