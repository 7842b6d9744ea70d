"""The recovered field on the molecular surface."""

from dataclasses import dataclass

from egr_fem.compiled import Array


@dataclass(frozen=True, eq=False)
class SurfaceField:
    """Total potential, gradients and pressures at the n facets that this rank owns; no ghosts.

    Attributes:
        points: (n, 3), Å.
        normals: (n, 3), of unit length, into the solvent.
        areas: (n,), Å².
        potential: (n,), kcal/(mol e).
        grad_solvent: (n, 3), kcal/(mol e Å).
        grad_solute: (n, 3), kcal/(mol e Å).
        dielectric_pressure: (n,), kcal/(mol Å³), outward.
        ionic_pressure: (n,), kcal/(mol Å³), outward; zero under a Stern layer.
        residual: (n,), kcal/(mol e): root mean square misfit of each fit.
        grown: (n,), whether the patch had to grow.
        dropped: (n,), how many dependent basis functions the fit left out.
    """

    points: Array
    normals: Array
    areas: Array
    potential: Array
    grad_solvent: Array
    grad_solute: Array
    dielectric_pressure: Array
    ionic_pressure: Array
    residual: Array
    grown: Array
    dropped: Array
