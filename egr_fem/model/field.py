"""The recovered field on the molecular surface, and the dielectric pressure that follows from it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from egr_fem.model.units import POISSON
from egr_fem.runtime.errors import InputError

if TYPE_CHECKING:
    from mpi4py import MPI

    from egr_fem.model.medium import Medium
    from egr_fem.runtime.arrays import Floats, Indices, Mask

_ENERGIES = ("potential", "grad_solvent", "grad_solute", "dielectric_pressure", "ionic_pressure", "residual")
"""The attributes whose unit contains kcal/mol."""


class FitCounts(NamedTuple):
    """How many fits there were, and how many of them were ill posed at first.

    Attributes:
        facets: The number of facets, each of which has one fit.
        grown: The number of fits whose patch had to grow.
        dropped: The number of fits that left out a basis function.
    """

    facets: int
    grown: int
    dropped: int


class SurfaceError(NamedTuple):
    """An error in the L2 norm over the surface.

    Attributes:
        absolute: The norm of the difference between the recovered and the exact values.
        relative: The absolute error divided by the norm of the exact values.
        relative_to_recovered: The absolute error divided by the norm of the recovered values.
    """

    absolute: float
    relative: float
    relative_to_recovered: float


@dataclass(frozen=True, eq=False)
class SurfaceField:
    """The total potential, its gradients and the pressures at the n facets that this rank owns.

    Every attribute is an array with one row for each facet. There are no ghost rows.

    Attributes:
        points: The centres of the facets, (n, 3) in Å.
        normals: The unit normals there, (n, 3), which point out of the solute.
        areas: The areas of the facets, (n,) in Å².
        potential: The total potential, (n,) in kcal/(mol e).
        grad_solvent: Its gradient just outside the solute, (n, 3) in kcal/(mol e Å).
        grad_solute: Its gradient just inside the solute, (n, 3) in kcal/(mol e Å).
        dielectric_pressure: The jump of the normal Maxwell stress, (n,) in kcal/(mol Å³), positive outward.
        ionic_pressure: The pressure of the mobile ions, (n,) in kcal/(mol Å³), positive outward. It is zero
            where ions cannot reach the surface, as under a Stern layer.
        residual: The root mean square misfit of each fit, (n,) in kcal/(mol e).
        grown: Whether the fit's patch had to grow, (n,).
        dropped: How many basis functions the fit left out, (n,).
        quadrature: The field at three points of each facet, which a solve with forces adds for
            `atom_forces`. Other fields have the shape (n, 0) here. The layout of the columns is not public,
            and they are ignored once the other arrays have been changed.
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
    quadrature: Floats = field(default_factory=lambda: np.empty((0, 0)), repr=False)

    def __post_init__(self) -> None:
        if len(self.quadrature) != len(self.areas):
            object.__setattr__(self, "quadrature", np.empty((len(self.areas), 0)))

    def counts(self, comm: MPI.Comm | None = None) -> FitCounts:
        """Count the fits, and those that were ill posed at first.

        Args:
            comm: The ranks to count over, which makes the call collective. By default only this rank counts.
        """
        own = np.array([len(self.areas), np.count_nonzero(self.grown), np.count_nonzero(self.dropped)])
        return FitCounts(*_summed(own, comm).tolist())

    def error(self, name: str, exact: Floats, comm: MPI.Comm | None = None) -> SurfaceError:
        """Compare an attribute with its exact values, in the norm (Σ area |·|²)^½.

        Args:
            name: The name of the attribute, such as "grad_solvent".
            exact: The exact values at `points`, in the shape and unit of the attribute.
            comm: The ranks to sum over, which makes the call collective. By default only this rank counts.
        """
        if name not in _ENERGIES or np.shape(exact) != getattr(self, name).shape:
            raise InputError(f"name one of {', '.join(_ENERGIES)}, and give exact values of the same shape")
        recovered = getattr(self, name)
        own = np.array([np.sum(self.areas @ np.square(a)) for a in (recovered - exact, exact, recovered)])
        error, *norms = np.sqrt(_summed(own, comm))
        return SurfaceError(float(error), float(error / norms[0]), float(error / norms[1]))

    def in_kt(self, medium: Medium) -> SurfaceField:
        """Return a copy with kT in place of kcal/mol: potentials in kT/e, and pressures in kT/Å³.

        The copy is for output. `atom_forces` needs the field in kcal/mol.

        Args:
            medium: The medium whose temperature gives kT.
        """
        converted = {name: getattr(self, name) / medium.kt for name in _ENERGIES}
        return replace(self, **converted, quadrature=self.quadrature[:, :0])


def dielectric_pressure(
    grad_solvent: Floats,
    normals: Floats,
    medium: Medium,
    eps_outside: Floats | float | None = None,
    surface_charge: Floats | float = 0.0,
) -> Floats:
    """Return the outward pressure [D_s²/ε_s − D_p²/ε_p − (ε_s − ε_p) |∇ₜφ|²] / (8πK), (n,).

    Here D_s = ε_s ∂ₙφ is the flux outside the solute, and D_p = D_s + 4πKσ is the flux inside it.

    Args:
        grad_solvent: The gradient of φ outside the solute, (n, 3).
        normals: The unit normals out of the solute, (n, 3).
        medium: The medium that gives ε_p.
        eps_outside: The permittivity ε_s beside each point. By default it is the solvent's.
        surface_charge: The charge density σ at each point, in e/Å².
    """
    eps_s = medium.eps_solvent if eps_outside is None else eps_outside
    eps_p = medium.eps_solute
    slope = _dot(grad_solvent, normals)
    tangential = _dot(grad_solvent, grad_solvent) - slope**2
    outer = eps_s * slope
    inner = outer + POISSON * surface_charge
    return (outer**2 / eps_s - inner**2 / eps_p - (eps_s - eps_p) * tangential) / (2 * POISSON)


def two_sided_pressure(
    grad_solvent: Floats,
    grad_solute: Floats,
    normals: Floats,
    medium: Medium,
    eps_outside: Floats | float | None = None,
    surface_charge: Floats | float = 0.0,
) -> Floats:
    """Return the outward dielectric pressure (n,) of gradients that need not meet the interface conditions.

    It is [½ε_p |∇φ_p|² − ½ε_s |∇φ_s|² + ε_p ∂ₙφ_p (∂ₙφ_s − ∂ₙφ_p)] / (4πK) − σ ∂ₙφ_s. `grad_solute` (n, 3)
    is ∇φ_p, and the other arguments are those of `dielectric_pressure`.
    """
    eps_s = medium.eps_solvent if eps_outside is None else eps_outside
    eps_p = medium.eps_solute
    outer = _dot(grad_solvent, normals)
    inner = _dot(grad_solute, normals)
    energy = eps_p * _dot(grad_solute, grad_solute) - eps_s * _dot(grad_solvent, grad_solvent)
    return (energy / 2 + eps_p * inner * (outer - inner)) / POISSON - surface_charge * outer


def _dot(first: Floats, second: Floats) -> Floats:
    return np.einsum("nx,nx->n", first, second)


def _summed(own: Floats, comm: MPI.Comm | None) -> Floats:
    return own if comm is None else comm.allreduce(own)
