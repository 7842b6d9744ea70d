"""Signs that a result may be poor."""

import numpy as np

from egr_fem.geometry.bins import nearest
from egr_fem.geometry.facets import typical_edges
from egr_fem.model.result import Result

STRONG_POTENTIAL = 2.0
"""kT/e. At this potential the linear model puts 45 % too little charge of a 1:1 salt."""

STRONG_SHARE = 0.25
"""Of the surface: a few strong spots, which every protein has, change the energy little."""

COARSE = 1.5
"""Edge length over a charge's depth. Our meshes stay below 1 at the default h, and reach 1.3 at most."""

UNBALANCED = 0.01
"""Net force over the sum of the forces' magnitudes."""


def find_warnings(result: Result) -> tuple[str, ...]:
    """Return a sentence for each reason to doubt the result. Collective."""
    checks = (_shallow_charge, _strong_potential, _coincident_charges, _unbalanced_forces, _method, _tangled)
    return tuple(filter(None, (check(result) for check in checks)))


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


def _strong_potential(result: Result) -> str | None:
    medium = result.medium
    surface = result.stern or result.field
    if medium.nonlinear or not medium.ions:
        return None
    strong = np.abs(surface.potential) * max(abs(z) for z, _ in medium.ions) > STRONG_POTENTIAL * medium.kt
    share = result.comm.allreduce(surface.areas[strong].sum()) / result.comm.allreduce(surface.areas.sum())
    if share <= STRONG_SHARE:
        return None
    return (
        f"the linear model is poor here: an ion's energy exceeds {STRONG_POTENTIAL:g} kT on {share:.0%} "
        "of the surface; solve the nonlinear equation"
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
    net = np.linalg.norm(total.sum(axis=0))
    size = np.linalg.norm(total, axis=1).sum()
    # All force on a lone ion is error, but tiny beside the pressures that cancel in it.
    pressure = result.comm.allreduce(np.abs(result.field.dielectric_pressure) @ result.field.areas)
    if net <= UNBALANCED * max(size, 0.1 * (pressure + np.abs(parts).sum())):
        return None
    return f"the forces do not balance: their sum is {net / size:.1%} of their magnitudes; use a smaller h"


def _method(result: Result) -> str | None:
    if result.settings.solver.regularization == "global":
        return (
            "the global regularization multiplies the error in the solvent by about eps_solvent / eps_solute"
        )
    if result.settings.solver.degree == 1:
        return "degree 1 has flat facets, and errors several times those of degree 2 at the same h"
    return None


def _tangled(result: Result) -> str | None:
    if result.mesh.worst_jacobian > 0:
        return None
    return "some of the mesh's curved cells may be inverted; optimize it, or use flat cells"
