"""The finite element gradient and the three recoveries against Kirkwood's series, under refinement.

mpirun -n 2 python demos/paper/error_against_dofs.py
"""

from mpi4py import MPI  # noqa: F401  DOLFINx cannot load before it.

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import entities_to_geometry
from study.ball import charged_ball, exact_gradient
from study.refinement import recoveries, solve_and_keep
from study.tables import WORLD, arguments, publish

import egr_fem

RADIUS = 6.0
CHARGES = 40
MEDIUM = egr_fem.Medium(salt=0.15)
SOLVENT = 2

FACETS = np.array([[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]])
"""The corners of each facet of a tetrahedron."""

CENTERS = np.vstack([np.zeros(3), np.eye(3)])[FACETS].mean(axis=1)
"""The centres of those facets on the reference cell."""


def raw_error(functions, atoms):
    """Return the relative error of the gradient in the solvent's own cells, at their facets on the sphere."""
    mesh = functions.solvent.function_space.mesh
    solvent = functions.cell_tags.find(SOLVENT)
    mesh.topology.create_connectivity(3, 3)
    corners = mesh.geometry.x[entities_to_geometry(mesh, 3, solvent)[:, FACETS]]
    on_sphere = np.isclose(np.linalg.norm(corners, axis=3), RADIUS).all(axis=2)
    cells, facets = np.nonzero(on_sphere)

    def at_centers(vector):
        values = fem.Expression(vector, CENTERS, comm=WORLD).eval(mesh, solvent[cells])
        return values.reshape(-1, 4, 3)[np.arange(len(cells)), facets]

    exact = exact_gradient(at_centers(ufl.SpatialCoordinate(mesh)), atoms, RADIUS, MEDIUM)
    error = at_centers(ufl.grad(functions.solvent)) - exact
    first, second, third = corners[on_sphere].transpose(1, 0, 2)
    areas = np.linalg.norm(np.cross(second - first, third - first), axis=1) / 2
    return float(
        np.sqrt(WORLD.allreduce(np.sum(areas @ error**2)) / WORLD.allreduce(np.sum(areas @ exact**2)))
    )


args = arguments(__doc__)
atoms = charged_ball(RADIUS, CHARGES)
rows = []
for h in (1.0, 0.7) if args.small else (1.0, 0.7, 0.5, 0.35):
    result, functions = solve_and_keep(atoms, MEDIUM, h=h)
    row = {"DOFs": result.effort.dofs, "h (Å)": h, "finite element": raw_error(functions, atoms)}
    for name, field in (recoveries(result, functions) | {"solver": result.field}).items():
        exact = exact_gradient(field.points, atoms, RADIUS, MEDIUM)
        row[name] = field.error("grad_solvent", exact, WORLD).relative
    rows.append(row)
title = f"{CHARGES} charges in a ball, P2: relative L2 error of the solvent's gradient on the surface"
publish(args.out, "error_against_dofs", title, rows, list(rows[0])[2:])
