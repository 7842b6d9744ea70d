"""Recovery by several methods from one solve, and their errors against a solve on a finer mesh."""

import numpy as np
from scipy.spatial import KDTree

import egr_fem
from study.tables import WORLD

FITS = {
    "PPR": {"method": "ppr", "procedure": "solvent"},
    "enriched": {"method": "enriched", "procedure": "solvent"},
    "harmonic": {"method": "harmonic", "procedure": "coupled"},
}
"""The options of `recover` for each method that is compared."""

NEAREST = 12
"""The reference's gradient at a point is fitted to its values at this many nearest facets."""

NORMAL_LENGTH = 0.5
"""The search for those facets also compares normals, scaled to this length in Å.

That keeps it from mixing the facets on the two faces of a thin blade.
"""


def solve_and_keep(atoms, medium, **options):
    """Return the result of a solve, and its finite element solution."""
    with egr_fem.Solver(**options) as solver:
        return solver.solve(atoms, medium), solver.functions()


def recoveries(result, functions):
    """Return the surface field that each of the `FITS` recovers from one solution."""
    problem = functions.cell_tags, result.atoms, result.medium
    return {
        name: egr_fem.recover(functions.solvent, *problem, solute=functions.solute, **options)
        for name, options in FITS.items()
    }


def gradient_from(reference, field):
    """Interpolate the solvent-side gradient of the finer field `reference` to this rank's points of `field`.

    At each point, a harmonic cubic is fitted to the gradients of the nearest facets. Because it is harmonic,
    it also holds slightly off the surface, where the centres of flat facets lie.
    """
    points = np.vstack(WORLD.allgather(reference.points))
    normals = np.vstack(WORLD.allgather(reference.normals))
    gradients = np.vstack(WORLD.allgather(reference.grad_solvent))
    tree = KDTree(np.hstack([points, NORMAL_LENGTH * normals]))
    distances, nearest = tree.query(np.hstack([field.points, NORMAL_LENGTH * field.normals]), NEAREST)
    size = distances[:, -1:]
    weights = 1 / (0.05 + (distances / size) ** 2)[..., None]  # The constant only keeps them finite.
    offsets = (points[nearest] - field.points[:, None]) / size[..., None]
    matrices = (weights[..., None] * _harmonic_gradients(offsets)).reshape(len(size), 3 * NEAREST, -1)
    values = (weights * gradients[nearest]).reshape(len(size), 3 * NEAREST, 1)
    coefficients = np.linalg.solve(matrices.mT @ matrices, matrices.mT @ values)
    return (_harmonic_gradients(np.zeros(3)) @ coefficients)[..., 0]


def gradient_error(field, reference):
    """Return the relative error of a field's gradient in the solvent, against a finer field."""
    return field.error("grad_solvent", gradient_from(reference, field), WORLD).relative


def gradient_errors(result, functions, reference):
    """Return the gradient's error for each of the `FITS`, and for the solver's own p-corrected field."""
    fields = recoveries(result, functions) | {"solver": result.field}
    return {name: gradient_error(field, reference) for name, field in fields.items()}


def refinement_rows(atoms, medium, sizes, degree, finest):
    """Return a row of relative gradient errors for each h. `finest` holds the reference's options."""
    reference = egr_fem.solve(atoms, medium, **finest).field
    rows = []
    for h in sizes:
        result, functions = solve_and_keep(atoms, medium, h=h, degree=degree)
        rows.append({"h (Å)": h, "DOFs": result.effort.dofs} | gradient_errors(result, functions, reference))
    return rows


def with_paper(rows, paper):
    """Add the published errors of PPR and of enrichment to the rows; `paper` lists them by h."""
    names = "paper PPR", "paper enriched"
    return [row | dict(zip(names, paper.get(row["h (Å)"], (None, None)), strict=True)) for row in rows]


def _harmonic_gradients(x):
    """Return the gradients (..., 3, 15) of the harmonic polynomials of degree 1 to 3 at (..., 3) points.

    (a·x)ⁿ is harmonic for a = (i cos t, i sin t, 1), and 2n + 1 angles t give all of degree n.
    """
    columns = []
    for degree in (1, 2, 3):
        for angle in np.linspace(0, 2 * np.pi, 2 * degree + 1, endpoint=False):
            a = np.array([1j * np.cos(angle), 1j * np.sin(angle), 1])
            gradient = degree * (x @ a)[..., None] ** (degree - 1) * a
            columns.append(gradient.real + gradient.imag)
    return np.stack(columns, axis=-1)
