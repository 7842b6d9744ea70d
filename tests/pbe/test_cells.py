"""The matrix-free kernels against DOLFINx's own assembly."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from recovery.domains import ball_mesh

from egr_fem.pbe import cells
from egr_fem.pbe.forms import as_metadata, stiffness_rule


@pytest.mark.parametrize(("degree", "order"), [(2, 1), (3, 2)])
def test_action_diagonal_and_volumes_are_those_of_the_assembled_form(degree, order):
    mesh, tags = ball_mesh(size=2.0, order=order)
    space = fem.functionspace(mesh, ("P", degree))
    rng = np.random.default_rng(0)
    eps, screening = (fem.Function(fem.functionspace(mesh, ("DG", 0))) for _ in range(2))
    eps.x.array[:], screening.x.array[:] = rng.uniform(1, 2, (2, len(tags.values)))
    by_cell = [f.x.array[f.function_space.dofmap.list[:, 0]] for f in (eps, screening)]
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    rule = stiffness_rule(degree)
    dx = ufl.dx(metadata=as_metadata(rule))
    form = fem.form((eps * ufl.dot(ufl.grad(u), ufl.grad(v)) + screening * u * v) * dx)
    matrix = fem.assemble_matrix(form).to_scipy()
    table = cells.cells_of(space, *rule)
    values = rng.normal(size=matrix.shape[0])
    unread = np.full_like(values, np.nan)

    for in_solute, sides in ((True, (values, unread)), (False, (unread, values))):
        image, square = cells.action(table, *by_cell, np.full(len(tags.values), in_solute), *sides)
        np.testing.assert_allclose(image, matrix @ values, atol=1e-10)
        assert square == pytest.approx(values @ matrix @ values)
    np.testing.assert_allclose(cells.diagonal(table, *by_cell, len(values)), matrix.diagonal())
    volumes = cells.point_volumes(table, np.arange(len(tags.values))).sum(axis=1)
    assert volumes @ by_cell[1] == pytest.approx(matrix.sum())
