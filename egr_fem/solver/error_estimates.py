"""Estimates of a result's discretization error, from its own corrections or from a second solve."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from egr_fem.model.crevices import has_crevices
from egr_fem.model.diagnostics import ErrorEstimate
from egr_fem.model.result import Result
from egr_fem.model.settings import OutputSettings, Settings

if TYPE_CHECKING:
    from egr_fem.pbe.potential import Corrections

REMAINDERS = {1: (0.03, 0.25, 0.135), 2: (0.065, 0.12, 0.077), 3: (0.06, 0.002, 0.02)}
"""The fractions of the energy's corrections that remain as error, for each Å of h and by degree.

The first is that of the p-correction. The other two are those of the surface correction: of the part that
cancels between facets, and of the net part."""

SATURATION = 1.2
"""Above this h, in Å, the sizes of the atoms limit the edges, which then hardly grow."""

CAUTION = 1.45
"""The estimate is this multiple of the typical error, so that it seldom falls short."""

RIMMED = 3.0
"""Where a membrane's face meets the surface, the field is singular and this many times as much remains."""

CREASED = 2.0
"""A surface with crevices has sharp or tightly curved creases, and the remainders are this much larger."""

POLYHEDRAL = 0.4
"""If flat facets are themselves the true surface, the field is singular along their edges. This fraction of
the p-correction then remains as error, whatever the degree and h."""

CREVICE_LENGTH = 0.3
"""This length, in Å, times `Corrections.crevices` is the typical error from closed crevices."""

STEP = 1.5
"""The ratio of the edge lengths of the two meshes that `estimate_error` compares."""

COARSEST_FIRST = 0.75
"""Up to this h, in Å, the second mesh is the coarser. Above it a coarser mesh would hardly differ."""

COARSEST_SECOND = 0.8
"""If the second mesh is the finer, its h is at most this many Å."""

LEAST_CONTRAST = 2.0
"""The errors of the two meshes are taken to differ by at least this factor."""

FORCE_POWER = 0.6
"""The error of the forces is proportional to this power of the error of the energy."""


def energy_error(corrections: Corrections, settings: Settings) -> float:
    """Return the a posteriori estimate of the error of a corrected energy, in kcal/mol."""
    degree = settings.solver.degree
    element, cancelling, net = REMAINDERS[degree]
    if corrections.flat:
        # The geometry limits the surface correction on flat facets, so a degree above 2 does not improve it.
        _, cancelling, net = REMAINDERS[min(degree, 2)]
    gap = abs(corrections.surface)
    remainder = element * abs(corrections.element) + cancelling * (corrections.surface_size - gap) + net * gap
    if has_crevices(settings.mesh):
        remainder *= CREASED
    elif corrections.rim:
        remainder *= RIMMED
    edge = min(settings.mesh.h, SATURATION) / 2**settings.mesh.refine
    error = edge * remainder
    if corrections.flat and settings.mesh.surface in (None, "mesh"):
        error = POLYHEDRAL * abs(corrections.element)
    return CAUTION * (error + abs(corrections.regularization)) + crevice_error(corrections)


def crevice_error(corrections: Corrections) -> float:
    """Return the part of `energy_error` that comes from crevices that the mesh has closed, in kcal/mol."""
    return CAUTION * CREVICE_LENGTH * corrections.crevices


def second_options(settings: Settings) -> dict[str, Any]:
    """Return the options of the second solve, with which `compare` judges the first."""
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
    """Return the errors of a result by Richardson extrapolation from its difference to a second one.

    No rate of convergence is assumed. The ratio of the two errors is taken from their own `energy_error`.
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
    # Two energies can agree by chance, or because both meshes have closed the same crevices.
    least = own if has_crevices(result.settings.mesh) else own / 2
    return ErrorEstimate(second.settings.mesh.edge, max(energy, least), forces)
