"""Sums over point charges: direct when they are few, by a treecode when they are many.

A source adds nothing at its own position, so that sums at the atoms leave out each atom's own term.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from egr_fem.model.atoms import Atoms
from egr_fem.model.units import COULOMB
from egr_fem.runtime.arrays import Floats
from egr_fem.summation.treecode import tree_sum

if TYPE_CHECKING:
    from mpi4py import MPI

CROSSOVER = 300
"""The treecode wins when sources × targets exceeds this many times sources + targets."""


def singular_field(points: Floats, atoms: Atoms, eps: float) -> tuple[Floats, Floats]:
    """Return φ_c = (K/ε) Σ q/|x − y| (n,) and its gradient (n, 3) at (n, 3) points."""
    charged = atoms.charges != 0
    return layer_field(points, atoms.positions[charged], COULOMB / eps * atoms.charges[charged])


def coulomb_terms(atoms: Atoms, eps: float, comm: MPI.Comm) -> tuple[Floats, Floats]:
    """Return each atom's half of its energy with the others in a uniform dielectric, and its force.

    Collective: each rank sums at its share of the atoms.
    """
    table = np.zeros((len(atoms), 4))
    share = np.array_split(np.flatnonzero(atoms.charges), comm.size)[comm.rank]
    table[share] = np.column_stack(singular_field(atoms.positions[share], atoms, eps))
    table = comm.allreduce(table)
    return atoms.charges * table[:, 0] / 2, -atoms.charges[:, None] * table[:, 1:]


def layer_field(
    targets: Floats, sources: Floats, charges: Floats, dipoles: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return Σ q/r + p·(x − y)/r³ and its gradient at the targets x, for sources at y."""
    few = len(sources) * len(targets) <= CROSSOVER * (len(sources) + len(targets))
    strengths = charges[:, None] if dipoles is None else np.column_stack([charges, dipoles])
    jets = tree_sum(targets, sources, strengths, direct=few)
    return jets[:, 0].copy(), jets[:, 1:].copy()
