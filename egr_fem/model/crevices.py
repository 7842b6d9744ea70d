"""Which kinds of surface have crevices of solvent that can be narrower than the edges of a mesh."""

from egr_fem.model.settings import MeshSettings

SMALL_PROBE = 0.8
"""A probe below this radius, in Å, enters such crevices. The probe of `vdw` and `sas` counts as a point."""


def has_crevices(settings: MeshSettings) -> bool:
    """Return whether the surface that `settings` names can have crevices that a mesh closes."""
    return settings.surface in ("vdw", "sas") or (settings.surface == "ses" and settings.probe < SMALL_PROBE)
