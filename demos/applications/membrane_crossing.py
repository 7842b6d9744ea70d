"""The energy and force of a charged helix as it crosses a membrane, and an ion's energy along a pore.

mpirun -n 2 python demos/applications/membrane_crossing.py

The helix, with one arginine in its middle, and its medium are those of the example in Debian's apbs-data.
"""

from dataclasses import replace

import numpy as np
from study.jobs import EXAMPLES
from study.tables import arguments, publish

import egr_fem

STEP = 1.0
"""The step of the central difference of the helix's energy, in Å."""

PORE_RADIUS = 7.0
"""The distance of the atoms of the pore's wall from its axis, in Å."""


def lifted(atoms, height):
    """Return the atoms, moved along z by this many Å."""
    return replace(atoms, positions=atoms.positions + [0, 0, height])


def helix_rows(heights, h):
    """Return the helix's energy above that in water, and the force on it along z, at each height."""
    helix = egr_fem.read_pqr(EXAMPLES / "helix/Membrane-helix-0.pqr")
    water = egr_fem.Medium(10, salt=0.1, stern=2)
    slab = replace(water, membrane=egr_fem.Membrane(40))
    in_water = egr_fem.solve(helix, water, h=h).solvation_energy
    rows = []
    for height in heights:
        result = egr_fem.solve(lifted(helix, height), slab, h=h, forces=True)
        low, high = (egr_fem.solve(lifted(helix, height + step), slab, h=h) for step in (-STEP, STEP))
        rows.append(
            {
                "height (Å)": height,
                "energy": result.solvation_energy - in_water,
                "force": float(result.forces.total[:, 2].sum()),
                "−dE/dz": (low.solvation_energy - high.solvation_energy) / (2 * STEP),
            }
        )
    return rows


def pore_rows(heights, h):
    """Return an ion's energy above that in water, on the axis of an uncharged tube and in the bare slab."""
    rings, places = np.indices((11, 18)).reshape(2, -1)
    angles = 2 * np.pi * places / 18
    wall = np.c_[PORE_RADIUS * np.cos(angles), PORE_RADIUS * np.sin(angles), 2.2 * (rings - 5)]
    tube = egr_fem.Atoms(wall, np.zeros(len(wall)), np.full(len(wall), 2.2))
    ion = egr_fem.Atoms([[0, 0, 0]], [1], [2])
    slab = egr_fem.Medium(membrane=egr_fem.Membrane(22))
    in_water = egr_fem.solve(ion, h=h).solvation_energy
    return [
        {
            "height (Å)": height,
            "in the pore": egr_fem.solve(lifted(ion, height) + tube, slab, h=h).solvation_energy - in_water,
            "with no pore": egr_fem.solve(lifted(ion, height), slab, h=h).solvation_energy - in_water,
        }
        for height in heights
    ]


args = arguments(__doc__)
linear = {"xscale": "linear", "yscale": "linear"}
rows = helix_rows((14,), 1.4) if args.small else helix_rows(range(-42, 43, 7), 1.0)
title = "A helix with one arginine crosses a slab of 40 Å"
publish(args.out, "helix_energy", title, rows, ["energy"], ylabel="energy above water, kcal/mol", **linear)
curves = ["force", "−dE/dz"]
publish(args.out, "helix_force", title, rows, curves, ylabel="force along z, kcal/(mol Å)", **linear)

rows = pore_rows((0, 16), 1.4) if args.small else pore_rows(range(0, 25, 3), 1.0)
title = "A cation of radius 2 Å crosses a slab of 22 Å"
curves = ["in the pore", "with no pore"]
publish(args.out, "ion_in_pore", title, rows, curves, ylabel="energy above water, kcal/mol", xscale="linear")
