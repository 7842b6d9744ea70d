"""A result's error: from the size of its own corrections, or from a second solve on another mesh."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from egr_fem.model.result import ErrorEstimate, Result
from egr_fem.model.settings import OutputSettings, Settings

if TYPE_CHECKING:
    from egr_fem.pbe.potential import Corrections

REMAINDERS = {1: (0.03, 0.25, 0.135), 2: (0.065, 0.12, 0.077), 3: (0.06, 0.002, 0.02)}
"""By degree: the shares of three corrections that remain as error, for each Å of h. They are the element's,
and of the gap's the part that cancels between facets and the part that does not."""

SATURATION = 1.2
"""Å. Beyond this h the atoms set the edges, which then hardly grow."""

CAUTION = 1.45
"""The estimate is this multiple of the typical error, so that it seldom falls short."""

CREASED = 2.0
"""On `vdw` and `sas` the field is singular in every crease, and this many times as much remains."""

STEP = 1.5
COARSEST_FIRST = 0.75
COARSEST_SECOND = 0.8
"""The second mesh has STEP times the h of a first up to COARSEST_FIRST. Beyond that it would be hardly
coarser, and so is STEP times finer instead, and no coarser than COARSEST_SECOND."""

LEAST_CONTRAST = 2.0
"""The errors of the two meshes are taken to differ by at least this factor."""

FORCE_POWER = 0.6
"""The forces' error goes as this power of the energy's."""


def energy_error(corrections: Corrections, settings: Settings) -> float:
    """Return the estimated error of a corrected energy, kcal/mol."""
    element, cancelling, net = REMAINDERS[settings.solver.degree]
    gap = abs(corrections.surface)
    remainder = element * abs(corrections.element) + cancelling * (corrections.surface_size - gap) + net * gap
    creased = settings.mesh.surface in ("vdw", "sas") or settings.mesh.probe == 0
    edge = min(settings.mesh.h, SATURATION) / 2**settings.mesh.refine
    return CAUTION * edge * remainder * (CREASED if creased else 1.0)


def second_options(settings: Settings) -> dict[str, Any]:
    """Return the options of the second solve."""
    h = settings.mesh.h
    refine = settings.mesh.refine
    if refine:
        # The mesh before refinement lacks the same thin features, so the second starts from a finer surface.
        other = {"h": STEP * min(h, SATURATION) / 2, "refine": refine - 1}
    else:
        other = {"h": STEP * h if h <= COARSEST_FIRST else min(h / STEP, COARSEST_SECOND)}
    options = replace(settings, output=OutputSettings(forces=settings.output.forces)).options()
    return options | other | {"tolerance": None}


def compare(result: Result, second: Result) -> ErrorEstimate:
    """Return the errors of a result from its difference to a second one, after Richardson.

    No rate is assumed: the ratio of the two errors is that of the two results' own estimates.
    """
    own = result.energy_error or 0.0
    ratio = (second.energy_error or 0.0) / own if own else 1.0
    if second.settings.mesh.edge > result.settings.mesh.edge:
        ratio = max(ratio, LEAST_CONTRAST)
    else:
        ratio = min(ratio, 1 / LEAST_CONTRAST)
    energy = CAUTION * abs(second.solvation_energy - result.solvation_energy) / abs(ratio - 1)
    forces = None
    if result.forces and second.forces:
        # The errors of the forces on two meshes are nearly independent, and add as squares.
        change = np.sqrt(np.mean(np.sum((result.forces.total - second.forces.total) ** 2, axis=1)))
        forces = CAUTION * float(change / np.hypot(1, ratio**FORCE_POWER))
    # Two energies can agree by chance, which is no evidence that either is right.
    return ErrorEstimate(second.settings.mesh.edge, max(energy, own / 2), forces)
