"""The recovered field on the molecular surface."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from egr_fem.model.units import POISSON
from egr_fem.runtime.errors import InputError

if TYPE_CHECKING:
    from mpi4py import MPI

    from egr_fem.model.medium import Medium
    from egr_fem.runtime.arrays import Floats, Indices, Mask

_ENERGIES = ("potential", "grad_solvent", "grad_solute", "dielectric_pressure", "ionic_pressure", "residual")


class FitCounts(NamedTuple):
    """Facets in all, those whose patch had to grow, and those whose fit dropped a function."""

    facets: int
    grown: int
    dropped: int


class SurfaceError(NamedTuple):
    """An error in the L2 norm over the surface: as it is, over the exact norm, and over the recovered one."""

    absolute: float
    relative: float
    relative_to_recovered: float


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

    points: Floats
    normals: Floats
    areas: Floats
    potential: Floats
    grad_solvent: Floats
    grad_solute: Floats
    dielectric_pressure: Floats
    ionic_pressure: Floats
    residual: Floats
    grown: Mask
    dropped: Indices

    def counts(self, comm: MPI.Comm | None = None) -> FitCounts:
        """Count the fits that needed help; on all ranks if `comm` is given, which is collective."""
        own = np.array([len(self.areas), np.count_nonzero(self.grown), np.count_nonzero(self.dropped)])
        return FitCounts(*_summed(own, comm).tolist())

    def error(self, name: str, exact: Floats, comm: MPI.Comm | None = None) -> SurfaceError:
        """Compare an attribute, such as "grad_solvent", with its exact values at `points`.

        The norm is (Σ area |·|²)^½, over all ranks if `comm` is given, which is collective.
        """
        if name not in _ENERGIES or np.shape(exact) != getattr(self, name).shape:
            raise InputError(f"name one of {', '.join(_ENERGIES)}, and give exact values of the same shape")
        recovered = getattr(self, name)
        own = np.array([np.sum(self.areas @ np.square(a)) for a in (recovered - exact, exact, recovered)])
        error, *norms = np.sqrt(_summed(own, comm))
        return SurfaceError(float(error), float(error / norms[0]), float(error / norms[1]))

    def in_kt(self, medium: Medium) -> SurfaceField:
        """Return a copy with kT in place of kcal/mol: potentials in kT/e, pressures in kT/Å³."""
        return replace(self, **{name: getattr(self, name) / medium.kt for name in _ENERGIES})


def dielectric_pressure(grad_solvent: Floats, normals: Floats, medium: Medium) -> Floats:
    """Return [(1/ε_s − 1/ε_p) D² − (ε_s − ε_p) |∇ₜφ|²] / (8πK), outward, with D = ε_s ∂ₙφ."""
    eps_s = medium.eps_solvent
    eps_p = medium.eps_solute
    slope = _dot(grad_solvent, normals)
    tangential = _dot(grad_solvent, grad_solvent) - slope**2
    return ((1 / eps_s - 1 / eps_p) * (eps_s * slope) ** 2 - (eps_s - eps_p) * tangential) / (2 * POISSON)


def two_sided_pressure(grad_solvent: Floats, grad_solute: Floats, normals: Floats, medium: Medium) -> Floats:
    """Return the dielectric pressure of gradients that need not meet the interface conditions.

    It is [½ε_p |∇φ_p|² − ½ε_s |∇φ_s|² + ε_p ∂ₙφ_p (∂ₙφ_s − ∂ₙφ_p)] / (4πK), outward.
    """
    eps_s = medium.eps_solvent
    eps_p = medium.eps_solute
    outer = _dot(grad_solvent, normals)
    inner = _dot(grad_solute, normals)
    energy = eps_p * _dot(grad_solute, grad_solute) - eps_s * _dot(grad_solvent, grad_solvent)
    return (energy / 2 + eps_p * inner * (outer - inner)) / POISSON


def _dot(first: Floats, second: Floats) -> Floats:
    return np.einsum("nx,nx->n", first, second)


def _summed(own: Floats, comm: MPI.Comm | None) -> Floats:
    return own if comm is None else comm.allreduce(own)
