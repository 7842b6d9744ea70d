"""Sums over point charges: direct when they are few, by the fast multipole method when they are many.

Without the package fmm3dpy, all are direct.
A source adds nothing at its own position, so that sums at the atoms leave out each atom's own term.
"""

from __future__ import annotations

from importlib.util import find_spec
from typing import TYPE_CHECKING

import numpy as np

from egr_fem.model.atoms import Atoms
from egr_fem.model.units import COULOMB
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.compiled import vector_kernel

if TYPE_CHECKING:
    from mpi4py import MPI

CROSSOVER = 10_000
"""The multipole method wins when sources × targets exceeds this many times sources + targets."""

MULTIPOLE_TOLERANCE = 1e-4
"""FMM3D then errs by less than 10⁻⁶, far below any mesh; asking it for 10⁻⁶ costs half as much again."""


def singular_field(points: Floats, atoms: Atoms, eps: float) -> tuple[Floats, Floats]:
    """Return φ_c = (K/ε) Σ q/|x − y| (n,) and its gradient (n, 3) at (n, 3) points."""
    charged = atoms.charges != 0
    return layer_field(points, atoms.positions[charged], COULOMB / eps * atoms.charges[charged])


def coulomb_terms(atoms: Atoms, eps: float, comm: MPI.Comm) -> tuple[float, Floats]:
    """Return the charges' energy with each other in a uniform dielectric, and their forces (atoms, 3).

    Collective: each rank sums at its share of the atoms.
    """
    table = np.zeros((len(atoms), 4))
    share = np.array_split(np.flatnonzero(atoms.charges), comm.size)[comm.rank]
    table[share] = np.column_stack(singular_field(atoms.positions[share], atoms, eps))
    table = comm.allreduce(table)
    return float(atoms.charges @ table[:, 0] / 2), -atoms.charges[:, None] * table[:, 1:]


def layer_field(
    targets: Floats, sources: Floats, charges: Floats, dipoles: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return Σ q/r + p·(x − y)/r³ and its gradient at the targets x, for sources at y."""
    many = len(sources) * len(targets) > CROSSOVER * (len(sources) + len(targets))
    if many and find_spec("fmm3dpy"):
        return multipole_sum(targets, sources, charges, dipoles)
    return direct_sum(targets, sources, charges, dipoles)


def direct_sum(
    targets: Floats, sources: Floats, charges: Floats, dipoles: Floats | None = None
) -> tuple[Floats, Floats]:
    """`layer_field`, pair by pair."""
    targets, columns, charges = (np.ascontiguousarray(a, float) for a in (targets, sources.T, charges))
    if dipoles is None:
        return _charge_sum(targets, columns, charges)
    return _dipole_sum(targets, columns, charges, np.ascontiguousarray(dipoles.T, float))


def multipole_sum(
    targets: Floats, sources: Floats, charges: Floats, dipoles: Floats | None = None
) -> tuple[Floats, Floats]:
    """`layer_field`, by FMM3D, whose kernel is 1/(4πr)."""
    import fmm3dpy

    center = sources.mean(axis=0)
    sums = fmm3dpy.lfmm3d(
        eps=MULTIPOLE_TOLERANCE,
        sources=(sources - center).T,
        charges=charges,
        dipvec=None if dipoles is None else dipoles.T,
        targets=(targets - center).T,
        pgt=2,
    )
    return 4 * np.pi * sums.pottarg, 4 * np.pi * np.ascontiguousarray(sums.gradtarg.T)


@vector_kernel
def _charge_sum(targets: Floats, sources: Floats, charges: Floats) -> tuple[Floats, Floats]:
    potential = np.empty(len(targets))
    gradient = np.empty((len(targets), 3))
    sx = sources[0]
    sy = sources[1]
    sz = sources[2]
    for t in range(len(targets)):
        x = targets[t, 0]
        y = targets[t, 1]
        z = targets[t, 2]
        value = gx = gy = gz = 0.0
        for s in range(len(charges)):
            dx = x - sx[s]
            dy = y - sy[s]
            dz = z - sz[s]
            inverse = _inverse_length(dx * dx + dy * dy + dz * dz)
            term = charges[s] * inverse
            slope = term * inverse * inverse
            value = value + term
            gx = gx - slope * dx
            gy = gy - slope * dy
            gz = gz - slope * dz
        potential[t] = value
        gradient[t, 0] = gx
        gradient[t, 1] = gy
        gradient[t, 2] = gz
    return potential, gradient


@vector_kernel
def _dipole_sum(targets: Floats, sources: Floats, charges: Floats, dipoles: Floats) -> tuple[Floats, Floats]:
    potential = np.empty(len(targets))
    gradient = np.empty((len(targets), 3))
    sx = sources[0]
    sy = sources[1]
    sz = sources[2]
    px = dipoles[0]
    py = dipoles[1]
    pz = dipoles[2]
    for t in range(len(targets)):
        x = targets[t, 0]
        y = targets[t, 1]
        z = targets[t, 2]
        value = gx = gy = gz = 0.0
        for s in range(len(charges)):
            dx = x - sx[s]
            dy = y - sy[s]
            dz = z - sz[s]
            inverse = _inverse_length(dx * dx + dy * dy + dz * dz)
            cube = inverse * inverse * inverse
            along = (px[s] * dx + py[s] * dy + pz[s] * dz) * inverse * inverse
            slope = (charges[s] + 3 * along) * cube
            value += (charges[s] + along) * inverse
            gx += px[s] * cube - slope * dx
            gy += py[s] * cube - slope * dy
            gz += pz[s] * cube - slope * dz
        potential[t] = value
        gradient[t, 0] = gx
        gradient[t, 1] = gy
        gradient[t, 2] = gz
    return potential, gradient


@vector_kernel
def _inverse_length(square: float) -> float:
    return 1.0 / np.sqrt(square) if square != 0.0 else 0.0
