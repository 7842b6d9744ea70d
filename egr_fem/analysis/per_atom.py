"""Each atom's reaction potential and its share of the energy."""

from mpi4py import MPI

import numpy as np

from egr_fem.analysis.forces import reaction_field
from egr_fem.model.atoms import Atoms
from egr_fem.model.medium import Medium
from egr_fem.model.quadrature import Quadrature
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.collective import together
from egr_fem.summation.solid_angle import winding_numbers


def reaction_potentials(
    rule: Quadrature, atoms: Atoms, medium: Medium, energy: float, comm: MPI.Comm
) -> Floats:
    """Return φ − φ_c (atoms,), or NaN outside the solute, such that ½ Σ q (φ − φ_c) is `energy`. Collective.

    The energy is more accurate than the surface integral. Each term takes a part of their difference in
    proportion to its magnitude, which changes all by the same small share.
    """
    charged = atoms.charges != 0
    # Only an atom without charge or radius can lie outside.
    loose = np.flatnonzero(~charged & (atoms.radii == 0))
    with together(comm):
        potentials, _ = reaction_field(rule, medium, atoms.positions)
        enclosed = winding_numbers(rule.points, rule.normals, rule.areas, atoms.positions[loose])
    potentials = comm.allreduce(potentials)
    potentials[loose[comm.allreduce(enclosed) < 0.5]] = np.nan
    terms = atoms.charges[charged] * potentials[charged] / 2
    if terms.any():
        potentials[charged] *= 1 + np.sign(terms) * (energy - terms.sum()) / np.abs(terms).sum()
    return potentials
