"""Warnings that a result may be inaccurate."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from egr_fem.geometry.bins import nearest
from egr_fem.geometry.facets import typical_edges
from egr_fem.model.result import Binding, Result
from egr_fem.solver.error_estimates import crevice_error

if TYPE_CHECKING:
    from egr_fem.pbe.potential import Solution

LARGE_CHANGE = 3.0
LARGE_CHANGE_FRACTION = 0.002
"""A change in a solvation energy is material if it exceeds both this many kcal/mol and this fraction of it.

The nonlinear equation changes the energy of most proteins by 1 or 2 kcal/mol, which is 0.1 to 0.3 %."""

SMALL_CHANGE = 0.1
SMALL_CHANGE_FRACTION = 0.01
"""A change is also material if it exceeds both of these, as it can where the ions give much of the energy."""

BINDING_CHANGE = 1.0
"""A change in a binding energy is material above this many kcal/mol, a factor of five in the affinity."""

POOR_LINEAR_MODEL = "the linear model is poor here"

CREVICE_FRACTION = 0.001
"""Closed crevices are warned of if their estimated error exceeds this fraction of the energy."""

COARSE = 1.5
"""An edge is too long above this multiple of the depth of a charge under it.

Our own meshes stay below 1 at the default h, and reach 1.3 at most."""

UNBALANCED = 0.01
"""The net force may be this fraction of the sum of the forces' magnitudes."""

CANCELLING = 0.1
"""The sum of the forces' magnitudes counts as at least this fraction of that of their cancelling terms."""


def find_warnings(result: Result, solution: Solution) -> tuple[str, ...]:
    """Return a sentence for each reason to doubt `result`, which was made from `solution`. Collective."""
    found = (
        _shallow_charge(result),
        _closed_crevices(solution),
        _poor_linear_model(solution),
        _coincident_charges(result),
        _unbalanced_forces(result),
        _inaccurate_method(result),
        _inverted_cells(result),
        _missed_slab(result),
    )
    return tuple(filter(None, found))


def with_binding_warnings(binding: Binding, nonlinear_change: float) -> Binding:
    """Return `binding` with the linear model judged by the binding energy, not by its three solves.

    Most of what the nonlinear equation would change cancels between the complex and the partners. If the
    rest is material, the warning goes with the complex.

    Args:
        binding: The three results.
        nonlinear_change: The complex's `Solution.nonlinear_change` minus the partners', in kcal/mol.
    """
    whole, first, second = (
        replace(
            part, warnings=tuple(text for text in part.warnings if not text.startswith(POOR_LINEAR_MODEL))
        )
        for part in (binding.complex, binding.first, binding.second)
    )
    if abs(nonlinear_change) > BINDING_CHANGE:
        whole = replace(whole, warnings=(*whole.warnings, _nonlinear_advice("binding", nonlinear_change)))
    return replace(binding, complex=whole, first=first, second=second)


def _shallow_charge(result: Result) -> str | None:
    atoms = result.atoms
    field = result.field
    edges = typical_edges(field.areas)
    charged = np.flatnonzero(atoms.charges)
    atom, gaps = nearest(atoms.positions[charged], field.points, float(edges.max(initial=1.0)) / COARSE)
    ratios = edges / gaps
    worst = (float(ratios.max()), int(charged[atom[ratios.argmax()]])) if ratios.any() else (0.0, 0)
    ratio, culprit = max(result.comm.allgather(worst))
    if ratio <= COARSE:
        return None
    return (
        f"the mesh is too coarse for the shallow charge of {atoms.describe(culprit)}: "
        f"its edges there are {ratio:.2g} times the charge's depth; use a finer mesh"
    )


def _closed_crevices(solution: Solution) -> str | None:
    error = crevice_error(solution.corrections)
    if error <= CREVICE_FRACTION * abs(solution.energy):
        return None
    return (
        f"the mesh closes narrow crevices of this surface, which a smaller h opens only slowly; their part "
        f"of the estimated error, {error:.2g} kcal/mol, may be several times too low or too high"
    )


def _poor_linear_model(solution: Solution) -> str | None:
    energy = abs(solution.energy)
    material = min(
        max(LARGE_CHANGE, LARGE_CHANGE_FRACTION * energy), max(SMALL_CHANGE, SMALL_CHANGE_FRACTION * energy)
    )
    change = solution.nonlinear_change
    return _nonlinear_advice("solvation", change) if abs(change) > material else None


def _nonlinear_advice(kind: str, change: float) -> str:
    return (
        f"{POOR_LINEAR_MODEL}: the nonlinear equation would change the {kind} energy by roughly "
        f"{change:.2g} kcal/mol; solve that instead"
    )


def _coincident_charges(result: Result) -> str | None:
    positions = result.atoms.positions[result.atoms.charges != 0]
    ordered = positions[np.lexsort(positions.T)]
    count = int((ordered[1:] == ordered[:-1]).all(axis=1).sum())
    return (
        f"{count} charges lie exactly on others; the Coulomb terms leave out those pairs" if count else None
    )


def _unbalanced_forces(result: Result) -> str | None:
    if result.forces is None:
        return None
    total = result.forces.total
    parts = result.forces.reaction
    net = np.linalg.norm(total.sum(axis=0)[: 2 if result.medium.membrane else 3])  # A slab pushes along z.
    size = np.linalg.norm(total, axis=1).sum()
    # On a lone ion the whole force is error, but it is tiny compared with the pressures that cancel in it.
    pressure = result.comm.allreduce(np.abs(result.field.dielectric_pressure) @ result.field.areas)
    if net <= UNBALANCED * max(size, CANCELLING * (pressure + np.abs(parts).sum())):
        return None
    return f"the forces do not balance: their sum is {net / size:.1%} of their magnitudes; use a smaller h"


def _inaccurate_method(result: Result) -> str | None:
    if result.settings.solver.regularization == "global":
        return (
            "the global regularization multiplies the error in the solvent by about eps_solvent / eps_solute"
        )
    if result.settings.solver.degree == 1:
        return "degree 1 has flat facets, and errors several times those of degree 2 at the same h"
    return None


def _missed_slab(result: Result) -> str | None:
    if result.medium.membrane is None:
        return None
    low, high = result.medium.membrane.faces
    heights = result.atoms.positions[:, 2]
    if ((heights + result.atoms.radii > low) & (heights - result.atoms.radii < high)).any():
        return None
    return (
        f"the membrane, from z = {low:g} to {high:g} Å, misses the molecule, whose atoms lie from "
        f"z = {heights.min():.1f} to {heights.max():.1f} Å; if that is not meant, give the membrane's centre"
    )


def _inverted_cells(result: Result) -> str | None:
    if result.mesh.worst_jacobian > 0:
        return None
    return "some of the mesh's curved cells may be inverted; optimize it, or use flat cells"
