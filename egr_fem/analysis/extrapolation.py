"""Estimating a result's error from a second one on a coarser mesh, after Richardson."""

from dataclasses import replace

import numpy as np

from egr_fem.model.result import ErrorEstimate, Result
from egr_fem.model.settings import OutputSettings, Settings

COARSENING = 1.5
"""Of h: enough for the two errors to differ by far more than a mesh's chance."""

ENERGY_RATES = {1: 2.0, 2: 3.3, 3: 3.3}
FORCE_RATES = {1: 2.0, 2: 2.3, 3: 2.3}
"""Errors fall as these powers of h, by the element's degree, on spheres and proteins alike."""


def second_settings(settings: Settings) -> Settings:
    """Return the settings of the second solve."""
    mesh = replace(settings.mesh, h=COARSENING * settings.mesh.h)
    return replace(settings, mesh=mesh, output=OutputSettings(forces=settings.output.forces))


def estimate_error(fine: Result, coarse: Result) -> ErrorEstimate:
    """Return the errors of the finer result."""
    degree = fine.settings.solver.degree
    forces = None
    energy = abs(fine.solvation_energy - coarse.solvation_energy) / (COARSENING ** ENERGY_RATES[degree] - 1)
    if fine.forces and coarse.forces:
        change = np.sqrt(((fine.forces.total - coarse.forces.total) ** 2).sum(axis=1).mean())
        forces = float(change / (COARSENING ** FORCE_RATES[degree] - 1))
    return ErrorEstimate(coarse.settings.mesh.h, energy, forces)
