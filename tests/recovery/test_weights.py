"""Fits whose width suits each facet, on a real molecule."""

from functools import cache
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from exact import relative_error
from recovery import plain
from recovery.domains import ball_mesh
from scipy.spatial import KDTree

import egr_fem
from egr_fem.pbe.facet_quadrature import FacetRule
from egr_fem.recovery.interface import find_interface
from egr_fem.recovery.weights import HALF_ROUGH

SALT = egr_fem.Medium(salt=0.15)
ARGININE = egr_fem.read_pqr(Path(__file__).parents[2] / "meshes/amino_acids/ARG.pqr")


@cache
def fine_field():
    return egr_fem.solve(ARGININE, SALT, h=0.3).field


def fine_gradient(points, normals):
    """Interpolate a much finer solve, by a linear fit to its nearest facets."""
    fine = fine_field()
    _, rows = KDTree(np.hstack([fine.points, 0.3 * fine.normals])).query(
        np.hstack([points, 0.3 * normals]), 5
    )
    offsets = fine.points[rows] - points[:, None]
    offsets -= np.einsum("fkx,fx->fk", offsets, normals)[..., None] * normals[:, None]
    table = np.dstack([np.ones(rows.shape), offsets / 0.3])
    return (np.linalg.pinv(table, rcond=0.02) @ fine.grad_solvent[rows])[:, 0]


def errors(points, normals, areas, gradient):
    """Return the errors of the normal and of the tangential component."""
    pair = np.array([gradient, fine_gradient(points, normals)])
    along = np.einsum("kfx,fx->kf", pair, normals)
    return relative_error(*along, areas), relative_error(*(pair - along[..., None] * normals), areas)


@pytest.mark.parametrize(("degree", "h"), [(1, 0.4), (2, 0.65), (3, 0.8)])
def test_recovery_beats_the_raw_gradient_in_both_components(degree, h):
    with egr_fem.Solver(h=h, degree=degree) as solver:
        ours = solver.solve(ARGININE, SALT).field
        solution = solver.functions()
    u = solution.solvent
    space = solution.solvent.function_space
    users = egr_fem.recover(u, solution.cell_tags, ARGININE, SALT, solute=solution.solute)
    rule = FacetRule(space.mesh, find_interface(space.mesh, solution.cell_tags, 2, 1).facets, 1)
    raw = errors(
        rule.points[:, 0], -rule.normals[:, 0], rule.weights[:, 0], rule.jets(space, u.x.array)[:, 0, 1:]
    )
    for field in (ours, users):
        assert np.less(errors(field.points, field.normals, field.areas, field.grad_solvent), raw).all()


@pytest.mark.parallel
@pytest.mark.any_ranks
def test_roughness_is_the_plain_misfit_on_any_ranks():
    whole, shared = (egr_fem.molecular_mesh(ARGININE, h=1.0, comm=c) for c in (MPI.COMM_SELF, MPI.COMM_WORLD))
    alone, ours = (find_interface(data.mesh, data.cell_tags, 1, 2) for data in (whole, shared))
    expected = plain.roughness(alone.seeds, alone.targets.points, alone.targets.normals)
    _, rows = KDTree(alone.targets.points).query(ours.targets.points)
    np.testing.assert_allclose(ours.targets.roughness, expected[rows], atol=1e-7)
    assert np.median(expected) > HALF_ROUGH


@pytest.mark.parametrize("order", [1, 2])
def test_a_sphere_is_smooth(order):
    interface = find_interface(*ball_mesh(size=0.6, order=order), 1, 2)
    assert np.median(interface.targets.roughness) < HALF_ROUGH / 2
