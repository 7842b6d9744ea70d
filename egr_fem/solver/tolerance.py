"""Choosing h so that the estimated error of the energy stays within a tolerance."""

from egr_fem.model.crevices import has_crevices
from egr_fem.model.settings import Settings
from egr_fem.solver.error_estimates import SATURATION

TYPICAL = {1: (1.2e-2, 2.8), 2: (7e-4, 3.2), 3: (5e-5, 4.0)}
"""The pairs (c, p), by degree, for which a typical molecule's estimated relative error is c (h / 1 Å)^p."""

CREVICE_POWER = 2.0
"""On a surface with crevices, a further try assumes this power p at most, since they open only slowly."""

COARSEST = 1.4
"""The largest h that is chosen, in Å. A larger one saves almost no time."""

FINEST_FIRST = 0.45
"""The smallest h of a first try, in Å. A molecule may need much less refinement than a typical one."""

FINEST = 0.2
"""The smallest h of any try, in Å. Below it a protein would have many millions of unknowns."""

AIM = 0.7
"""A further try aims at this fraction of the tolerance, so that it is likely to be the last."""

MOST_TRIES = 4
"""The largest number of meshes that are tried."""


def first_h(tolerance: float, degree: int, refine: int = 0) -> float:
    """Return the h, in Å, at which a typical molecule meets `tolerance` after `refine` refinements."""
    share, power = TYPICAL[degree]
    edge = max((tolerance / share) ** (1 / power), FINEST_FIRST)
    return round(min(edge * 2**refine, COARSEST), 2)


def needed_h(settings: Settings, energy: float, error: float) -> float | None:
    """Return the h, in Å, that should meet the tolerance, or None if there is none or this solve has met it.

    Args:
        settings: The settings of a solve.
        energy: Its solvation energy, in kcal/mol.
        error: The estimated error of that energy, in kcal/mol.
    """
    tolerance = settings.solver.tolerance
    if tolerance is None or error <= tolerance * abs(energy):
        return None
    _, power = TYPICAL[settings.solver.degree]
    if has_crevices(settings.mesh):
        power = min(power, CREVICE_POWER)
    h = min(settings.mesh.h, SATURATION) * (AIM * tolerance * abs(energy) / error) ** (1 / power)
    return float(f"{h:.2g}")


def obstacle(edge: float, tries: int, mesh_is_given: bool) -> str | None:
    """Return the reason not to try a mesh with edges of `edge` Å after `tries` others, or None."""
    if mesh_is_given:
        return "the mesh was given"
    if edge < FINEST:
        return f"a tolerance takes h no lower than {FINEST:g}, counted after any refinement"
    return f"{tries} meshes have fallen short" if tries >= MOST_TRIES else None


def shortfall(settings: Settings, energy: float, error: float, cause: str) -> str:
    """Return the warning for a tolerance that was not met because of `cause`."""
    share = f"{error / abs(energy):.2g}" if energy else "all"
    remedy = f"an h of about {needed_h(settings, energy, error)} Å"
    if settings.mesh.refine:
        remedy += f" with refine {settings.mesh.refine}"
    if settings.solver.degree < 3 and not has_crevices(settings.mesh):
        remedy += ", or a higher degree"
    return (
        f"the tolerance {settings.solver.tolerance:g} is not met: the estimated error is {share} of "
        f"the energy at h = {settings.mesh.h:g}. It needs {remedy}, but {cause}"
    )
