"""The finite element gradient and the three recoveries against Kirkwood's series, under refinement.

mpirun -n 2 python demos/error_against_dofs.py
"""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from study.ball import exact_gradient
from study.refinement import FITS, Solved
from study.tables import arguments, publish

import egr_fem
from egr_fem.geometry.facets import CENTER, on_facet
from egr_fem.model.mesh import SOLUTE, SOLVENT
from egr_fem.recovery.interface import find_interface

WORLD = MPI.COMM_WORLD
RADIUS, DEPTH, CHARGES = 5.0, 1.2, 20


def charged_ball():
    rng = np.random.default_rng(0)
    positions = rng.uniform(-RADIUS, RADIUS, (20 * CHARGES, 3))
    positions = positions[np.linalg.norm(positions, axis=1) < RADIUS - DEPTH][:CHARGES]
    charges = egr_fem.Atoms(positions, rng.uniform(-0.6, 0.6, CHARGES), np.zeros(CHARGES))
    return egr_fem.Atoms([[0, 0, 0]], [0], [RADIUS]) + charges


def raw_gradient(solved, field):
    """Return the field with the gradient in the solvent's own cells, at the facets as they see them."""
    outside = find_interface(solved.domain.mesh, solved.domain.cell_tags, SOLVENT, SOLUTE)
    cells, local = outside.facets.T
    centers = np.vstack([on_facet(facet, CENTER) for facet in range(4)])
    expression = fem.Expression(ufl.grad(solved.potential.unknown), centers, comm=WORLD)
    gradient = expression.eval(outside.mesh, cells.copy()).reshape(-1, 4, 3)[np.arange(len(cells)), local]
    return replace(field, points=outside.targets.points, areas=outside.targets.areas, grad_solvent=gradient)


args = arguments(__doc__)
atoms, medium, rows = charged_ball(), egr_fem.Medium(salt=0.15), []
for h in (1.0, 0.7) if args.small else (1.0, 0.7, 0.5, 0.35):
    solved = Solved(atoms, medium, h=h)
    fields = {fit: solved.recover(fit).field for fit in FITS}
    rows.append({"DOFs": solved.dofs, "h (Å)": h})
    for name, field in {"finite element": raw_gradient(solved, fields["PPR"]), **fields}.items():
        exact = exact_gradient(field.points, atoms, RADIUS, medium)
        rows[-1][name] = field.error("grad_solvent", exact, WORLD).relative
title = f"{CHARGES} charges in a ball, P2: relative L2 error of the solvent's gradient on the surface"
publish(args.out, "error_against_dofs", title, rows, list(rows[0])[2:])
