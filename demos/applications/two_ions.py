"""The force between two ions in salt water against their distance, compared with the energy's slope.

mpirun -n 2 python demos/applications/two_ions.py
"""

import numpy as np
from study.coulomb import COULOMB
from study.tables import arguments, publish

import egr_fem

RADIUS = 2.0
"""The radius of each ion, in Å."""

STEP = 0.15
"""The step of the central difference of the energy, in Å."""

MEDIUM = egr_fem.Medium(salt=0.15)


def pair(distance, **options):
    """Solve for two unit cations at this distance."""
    ions = egr_fem.Atoms([[0, 0, 0], [distance, 0, 0]], [1, 1], [RADIUS, RADIUS])
    return egr_fem.solve(ions, MEDIUM, surface="vdw", h=0.35, **options)


def energy(distance):
    """Return the total electrostatic energy of the pair, in kcal/mol."""
    result = pair(distance)
    return result.solvation_energy + result.coulomb_energy


def screened_force(distance):
    """Return the force of DLVO theory, which holds for distant ions."""
    kappa = MEDIUM.kappa
    charge = np.exp(kappa * RADIUS) / (1 + kappa * RADIUS)
    energy = COULOMB * charge**2 * np.exp(-kappa * distance) / (MEDIUM.eps_solvent * distance)
    return (kappa + 1 / distance) * energy


args = arguments(__doc__)
rows = []
for distance in (5.0,) if args.small else (4.6, 5.0, 6.0, 7.0, 8.5, 10.0, 12.0):
    forces = pair(distance, forces=True).forces
    along = (forces.total + forces.coulomb)[:, 0]
    rows.append(
        {
            "distance (Å)": distance,
            "force": float(along[1] - along[0]) / 2,
            "−dE/dr": (energy(distance - STEP) - energy(distance + STEP)) / (2 * STEP),
            "DLVO": float(screened_force(distance)),
            "direct Coulomb": float(forces.coulomb[1, 0]),
        }
    )
title = "Two cations of radius 2 Å in 0.15 M salt: repulsion in kcal/(mol Å)"
publish(args.out, "two_ions", title, rows, ["force", "−dE/dr", "DLVO"], ylabel="force", xscale="linear")
