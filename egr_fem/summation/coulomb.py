"""Coulomb sums over point charges. Small sums are done directly, and large ones by a treecode.

A source contributes nothing at its own position. A sum at the atoms therefore omits each atom's self-term.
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
"""With m sources and n targets, the treecode is faster than the direct sum if m n > CROSSOVER (m + n)."""


def singular_field(points: Floats, atoms: Atoms, eps: float) -> tuple[Floats, Floats]:
    """Return the Coulomb potential φ_c = (K/ε) Σ q/|x − y| of the atoms, and its gradient.

    Args:
        points: The points x (n, 3), in Å.
        atoms: The charges q and their positions y.
        eps: The relative permittivity ε of the uniform medium.

    Returns:
        The potential (n,) in kcal/(mol e), and its gradient (n, 3) in kcal/(mol e Å).
    """
    charged = atoms.charges != 0
    return layer_field(points, atoms.positions[charged], COULOMB / eps * atoms.charges[charged])


def coulomb_terms(atoms: Atoms, eps: float, comm: MPI.Comm) -> tuple[Floats, Floats]:
    """Return each atom's Coulomb energy and force in a uniform medium of relative permittivity `eps`.

    The energies (n,) are in kcal/mol, and each atom gets half of the energy of each of its pairs. The forces
    (n, 3) are in kcal/(mol Å). The call is collective: the ranks of `comm` divide the atoms among them, and
    all return the whole result.
    """
    table = np.zeros((len(atoms), 4))
    own = np.array_split(np.flatnonzero(atoms.charges), comm.size)[comm.rank]
    table[own] = np.column_stack(singular_field(atoms.positions[own], atoms, eps))
    table = comm.allreduce(table)
    return atoms.charges * table[:, 0] / 2, -atoms.charges[:, None] * table[:, 1:]


def layer_field(
    targets: Floats, sources: Floats, charges: Floats, dipoles: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return the potential Σ q/r + p·(x − y)/r³ (n,) and its gradient (n, 3), where r = |x − y|.

    With the quadrature points of a surface as the sources, this is a single plus a double layer potential.

    Args:
        targets: The points x (n, 3) at which the sum is evaluated.
        sources: The positions y (m, 3) of the sources.
        charges: Their charges q (m,).
        dipoles: Their dipole moments p (m, 3), if they have any.
    """
    few = len(sources) * len(targets) <= CROSSOVER * (len(sources) + len(targets))
    strengths = charges[:, None] if dipoles is None else np.column_stack([charges, dipoles])
    values = tree_sum(targets, sources, strengths, direct=few)
    return values[:, 0].copy(), values[:, 1:].copy()
