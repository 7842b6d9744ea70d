"""Recovery from values at scattered points, such as a finite-difference grid, without DOLFINx or MPI."""

from typing import Never

import numpy as np
from numpy.typing import ArrayLike

from egr_fem.model.atoms import Atoms
from egr_fem.model.field import SurfaceField
from egr_fem.model.medium import Medium
from egr_fem.model.mesh import SOLVENT
from egr_fem.model.settings import Method, Procedure, RecoverySettings
from egr_fem.recovery.jumps import Coefficient, Jumps, Targets
from egr_fem.recovery.patches import Patches, balls, binned, nearest_reach, neighbor_counts
from egr_fem.recovery.problem import Problem, Splitting
from egr_fem.recovery.sides import Reader, SideFit, fit_side
from egr_fem.recovery.units import Unit
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.errors import InputError

NEIGHBORS = {"ppr": 35, "enriched": 35, "harmonic": 60}
"""The default number of nodes in a patch, by method. With 35 the published tables are reproduced."""

type Samples = tuple[ArrayLike, ArrayLike]


def recover_points(
    points: ArrayLike,
    values: ArrayLike,
    targets: ArrayLike,
    atoms: Atoms | None,
    *,
    method: Method = RecoverySettings.method,
    neighbors: int | None = None,
    charges: int | None = None,
    cutoff: float | None = None,
    kappa: float = 0.0,
) -> tuple[Floats, Floats]:
    """Fit values from one side of the surface, and return the fit's value and gradient at the targets.

    Args:
        points: The points at which the values are known, (n, 3) in Å.
        values: The values there, (n,) in any unit.
        targets: The points to fit at, (t, 3) in Å.
        atoms: The point charges that enrich the basis, or None if there are none.
        method: The basis of the fits. "harmonic" assumes that the values solve Δu = κ²u.
        neighbors: The number of nearest points that each fit takes. The default is 60 for the harmonic
            method, and else 35.
        charges: The number of nearest charges that enrich a fit, with one function each.
        cutoff: The greatest distance of those charges, in Å.
        kappa: The inverse Debye length κ for the harmonic method, in 1/Å.

    Returns:
        The values (t,) in the unit of `values`, and the gradients (t, 3) in that unit per Å.

    Examples:
        The slope of 1/r at r = 2 is −1/4.

        >>> import numpy as np
        >>> grid = 0.4 * (np.indices((21, 21, 21)).reshape(3, -1).T - 10)
        >>> points = grid[np.linalg.norm(grid, axis=1) >= 2]
        >>> values = 1 / np.linalg.norm(points, axis=1)
        >>> ion = egr_fem.Atoms([[0, 0, 0]], [1], [2])
        >>> value, gradient = egr_fem.recover_points(points, values, [[0, 0, 2]], ion, method="enriched")
        >>> print(f"{gradient[0, 2]:.6f}")
        -0.250000
    """
    problem = Problem.from_arguments(locals() | {"medium": Medium(kappa=kappa), "procedure": "solvent"})
    at = Targets.at(_array("targets", targets, (None, 3)))
    fitted = _fit(problem, "solvent", (points, values), at, None)
    fitted.check()
    return fitted.fits.jets[:, 0, 0].copy(), fitted.fits.jets[:, 0, 1:].copy()


def recover_samples(
    samples: Samples,
    targets: ArrayLike,
    normals: ArrayLike,
    atoms: Atoms | None,
    medium: Medium,
    *,
    solute: Samples | None = None,
    harmonic: ArrayLike | None = None,
    areas: ArrayLike | None = None,
    regularization: Splitting = "solute",
    jumps: Jumps | None = None,
    unit: Unit = "kcal/mol/e",
    surface_charge: Coefficient = 0.0,
    method: Method = RecoverySettings.method,
    procedure: Procedure = RecoverySettings.procedure,
    layers: int | None = None,
    neighbors: int | None = None,
    charges: int | None = None,
    cutoff: float | None = None,
    solute_weight: float | None = None,
    **unknown: Never,
) -> SurfaceField:
    """Recover the surface field from samples on one or both sides.

    Args:
        samples: The points (n, 3) in Å and the values (n,) in the solvent. With procedure="solute" they may
            be those in the solute.
        targets: The points on the surface to fit at, (t, 3) in Å.
        normals: The normals there, (t, 3), which point into the solvent and may have any length.
        atoms: The point charges, or None if there are none.
        medium: The permittivities of the solute and the solvent, and the ions.
        solute: The points and values in the solute, for the procedures that fit both sides.
        harmonic: The harmonic part φ_h at the solute's points. Only regularization="harmonic" takes it.
        areas: The area that each target stands for, (t,) in Å². By default each has the area 1.
        regularization: What the values are, as for `recover`. By default they are φ in the solvent, and
            φ − φ_c in the solute.
        jumps: The jumps across the surface for any other splitting, as for `recover`.
        unit: The unit of the values and the jumps: "kcal/mol/e", "kT/e", "V" or "mV".
        surface_charge: The charge density on the surface in e/Å², as a number or a function of points.
        method: The basis of the fits: "ppr", "enriched" or "harmonic", as for `recover`.
        procedure: The sides that are fitted: "coupled", "independent", "solvent" or "solute".
        layers: This is refused, since samples have no cells.
        neighbors: The number of nearest points that each fit takes. The default is 60 for the harmonic
            method, and else 35.
        charges: The number of nearest charges that enrich a fit, with one function each.
        cutoff: The greatest distance of those charges, in Å.
        solute_weight: The weight of the solute's rows in a coupled fit.

    Returns:
        The field at the targets, in Å and kcal/mol.

    Examples:
        The field of a Born ion at its north pole, from the values in the solvent alone:

        >>> import numpy as np
        >>> grid = 0.4 * (np.indices((21, 21, 21)).reshape(3, -1).T - 10)
        >>> points = grid[np.linalg.norm(grid, axis=1) >= 2]
        >>> samples = points, 332.0637 / 80 / np.linalg.norm(points, axis=1)
        >>> ion = egr_fem.Atoms([[0, 0, 0]], [1], [2])
        >>> pole, normal = [[0, 0, 2]], [[0, 0, 1]]
        >>> medium = egr_fem.Medium(eps_solute=2, eps_solvent=80)
        >>> field = egr_fem.recover_samples(samples, pole, normal, ion, medium, procedure="solvent")
        >>> print(f"{field.grad_solvent[0, 2]:.3f}")
        -1.038
    """
    problem = Problem.from_arguments(locals())
    if problem.settings.layers is not None:
        raise InputError("samples have no mesh layers: choose the patch by neighbors")
    if solute is None and len(problem.sides) == 2:
        raise InputError(
            f'procedure="{problem.settings.procedure}" fits both sides: give solute=(points, values), '
            'or choose procedure="solvent"'
        )
    at = _targets(targets, normals, areas)
    given = {"solvent": samples, "solute": samples if solute is None else solute}
    part = None if harmonic is None else _array("harmonic", harmonic, (None,), finite=False)
    fitted = {name: _fit(problem, name, given[name], at, part) for name in problem.sides}
    return problem.jump_conditions(at, problem.region(SOLVENT)).join(fitted)[0]


class _Cloud:
    """The `sides.Nodes` of scattered points, all of which are in this process."""

    def __init__(self, points: Floats, targets: Floats, neighbors: int) -> None:
        self.extents = neighbor_counts(neighbors)
        self._points = points
        self._targets = targets
        self._bins = binned(points)

    def patches(self, rows: Indices, extent: int) -> tuple[Patches, Reader]:
        targets = self._targets[rows]
        start, members = balls(self._bins, targets, nearest_reach(self._bins, targets, extent))
        ids, members = np.unique(members, return_inverse=True)
        patches = Patches(rows, start, members.astype(np.int32), self._points[ids], ids.astype(np.int64))
        return patches, lambda values: values[ids]

    def anywhere(self, flag: bool) -> bool:
        return flag


def _fit(problem: Problem, name: str, samples: Samples, targets: Targets, harmonic: Floats | None) -> SideFit:
    if not isinstance(samples, tuple | list) or len(samples) != 2:
        raise InputError(f"the {name}'s samples must be a pair of points and values")
    points = _array(f"the {name}'s points", samples[0], (None, 3))
    values = _array(f"the {name}'s values", samples[1], (len(points),), finite=False)
    cloud = _Cloud(points, targets.points, problem.settings.neighbors or NEIGHBORS[problem.settings.method])
    region = None if name == "solute" else problem.region(SOLVENT)
    return fit_side(
        problem.surface_side(region, cloud, targets, 1),
        problem.values(name, values, harmonic),
    )


def _targets(targets: ArrayLike, normals: ArrayLike, areas: ArrayLike | None) -> Targets:
    points = _array("targets", targets, (None, 3))
    directions = _array("normals", normals, points.shape)
    if not (lengths := np.linalg.norm(directions, axis=1, keepdims=True)).all():
        raise InputError(f"normals[{lengths.argmin()}] has length zero")
    weights = np.ones(len(points)) if areas is None else _array("areas", areas, (len(points),))
    return Targets(points, directions / lengths, weights, np.zeros(len(points)))


def _array(name: str, given: ArrayLike, shape: tuple[int | None, ...], *, finite: bool = True) -> Floats:
    try:
        array = np.asarray(given).astype(float, order="C", casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of real numbers") from None
    if array.ndim != len(shape) or any(n not in (None, m) for n, m in zip(shape, array.shape, strict=True)):
        raise InputError(f"{name} must have shape {str(shape).replace('None', 'n')}, not {array.shape}")
    if finite and not np.isfinite(array).all():
        raise InputError(f"{name} must be finite numbers")
    return array
