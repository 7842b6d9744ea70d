from typing import get_args

import numpy as np
import pytest
from exact import coulomb, rate, relative_error
from recovery import plain
from recovery.domains import ATOMS, BALL, RADIUS, SALT, directions, grid_near
from scipy.spatial.transform import Rotation

from egr_fem import Atoms, InputError, Medium, recover_points, recover_samples
from egr_fem.model.settings import Method, Procedure

NORMALS = directions(12)
TARGETS = RADIUS * NORMALS
OUTER, INNER = grid_near(TARGETS, 0.3)
SOLVENT = (OUTER, BALL.solvent(OUTER)[0])
SOLUTE = (INNER, BALL.reaction(INNER)[0])
SINGULAR = np.column_stack(coulomb(TARGETS, ATOMS, SALT.eps_solute))


def recovered(samples=SOLVENT, solute=SOLUTE, medium=SALT, **options):
    return recover_samples(samples, TARGETS, NORMALS, ATOMS, medium, solute=solute, **options)


def patch(samples, target, count=80):
    chosen = plain.nearest(samples[0], target, count)
    return samples[0][chosen], samples[1][chosen]


def assert_same(first, second, tolerance=1e-8):
    for name in ("potential", "grad_solvent", "grad_solute", "dielectric_pressure"):
        assert relative_error(getattr(first, name), getattr(second, name)) < tolerance


@pytest.mark.parametrize("method", get_args(Method))
def test_each_side_is_the_plain_least_squares_fit(method):
    both = recovered(method=method, procedure="independent", neighbors=80)
    alone = recovered(method=method, procedure="solvent", neighbors=80)
    for k, target in enumerate(TARGETS):
        table = plain.functions(method, target, ATOMS, SALT.kappa)
        outer, misfit = plain.one_sided(method, table, target, *patch(SOLVENT, target))
        inner = plain.one_sided(method, plain.functions(method, target), target, *patch(SOLUTE, target))[0]
        assert relative_error(np.r_[both.potential[k], both.grad_solvent[k]], outer) < 1e-7
        assert relative_error(both.grad_solute[k], (inner + SINGULAR[k])[1:]) < 1e-7
        assert alone.residual[k] == pytest.approx(misfit, rel=1e-4)


@pytest.mark.parametrize("method", get_args(Method))
@pytest.mark.parametrize("weight", [1.0, 0.025])
def test_coupled_fit_is_the_plain_constrained_one(method, weight):
    field = recovered(method=method, neighbors=80, solute_weight=weight)
    for k, target in enumerate(TARGETS):
        tables = plain.functions(method, target, ATOMS, SALT.kappa), plain.functions(method, target)
        patches = patch(SOLVENT, target), patch(SOLUTE, target)
        jet, misfit = plain.coupled(method, tables, target, NORMALS[k], patches, SALT, SINGULAR[k], weight)
        assert relative_error(np.r_[field.potential[k], field.grad_solvent[k]], jet) < 1e-7
        assert field.residual[k] == pytest.approx(misfit, rel=1e-4)


@pytest.mark.parametrize("procedure", get_args(Procedure))
def test_every_procedure_approaches_kirkwood_on_both_sides(procedure):
    outer, inner = grid_near(TARGETS, 0.03)
    samples = (outer, BALL.solvent(outer)[0]), (inner, BALL.reaction(inner)[0])
    field = recovered(*samples, procedure=procedure)
    potential, gradient = BALL.solvent(TARGETS)
    assert relative_error(field.potential, potential) < 1e-3
    assert relative_error(field.grad_solvent, gradient) < 1e-2
    assert relative_error(field.grad_solute, BALL.reaction(TARGETS)[1] + SINGULAR[:, 1:]) < 1e-3
    assert np.allclose(field.ionic_pressure, -SALT.osmotic_excess(field.potential))


@pytest.mark.parametrize(("method", "order"), [("ppr", 2), ("enriched", 2), ("harmonic", 3)])
def test_gradients_converge_at_the_degree_of_the_polynomials(method, order):
    spacings = [0.08, 0.04, 0.02]
    errors = []
    for spacing in spacings:
        nodes = grid_near(TARGETS, spacing)[0]
        options = {"method": method, "kappa": SALT.kappa, "charges": 2}
        gradient = recover_points(nodes, BALL.solvent(nodes)[0], TARGETS, ATOMS, **options)[1]
        errors.append(relative_error(gradient, BALL.solvent(TARGETS)[1]))
    assert rate(spacings, errors) > order - 0.4


def test_all_regularizations_and_own_jumps_give_one_field():
    outer, inner = (coulomb(points, ATOMS, SALT.eps_solute)[0] for points in (OUTER, INNER))
    harmonic = INNER[:, 0] * INNER[:, 1]
    jumps = (
        lambda x: coulomb(x, ATOMS, SALT.eps_solute)[0],
        lambda x, n: (coulomb(x, ATOMS, 1.0)[1] * n).sum(1),
    )
    for procedure in get_args(Procedure):
        expected = recovered(procedure=procedure)
        for case in (
            {"regularization": "none", "solute": (INNER, SOLUTE[1] + inner)},
            {"regularization": "global", "samples": (OUTER, SOLVENT[1] - outer)},
            {"regularization": "harmonic", "solute": (INNER, SOLUTE[1] - harmonic), "harmonic": harmonic},
            {"jumps": jumps},
            {
                "unit": "kT/e",
                "samples": (OUTER, SOLVENT[1] / SALT.kt),
                "solute": (INNER, SOLUTE[1] / SALT.kt),
            },
        ):
            assert_same(recovered(procedure=procedure, **case), expected, 1e-6)


def test_one_sided_procedures_need_only_their_side():
    assert_same(recovered(SOLUTE, None, procedure="solute"), recovered(procedure="solute"))
    assert_same(recovered(SOLVENT, None, procedure="solvent"), recovered(procedure="solvent"))


def test_the_field_turns_and_moves_with_the_molecule():
    turn = Rotation.random(random_state=1)
    shift = np.array([300.0, -200.0, 100.0])
    outer, inner, targets, centers = (turn.apply(x) + shift for x in (OUTER, INNER, TARGETS, ATOMS.positions))
    atoms = Atoms(centers, ATOMS.charges, ATOMS.radii)
    moved = recover_samples(
        (outer, SOLVENT[1]), targets, 2 * turn.apply(NORMALS), atoms, SALT, solute=(inner, SOLUTE[1])
    )
    assert relative_error(moved.grad_solvent, turn.apply(recovered().grad_solvent)) < 1e-8


@pytest.mark.parametrize(
    ("choice", "exact"),
    [({"charges": 2}, True), ({"cutoff": 3.0}, True), ({"charges": 1}, False)]
    + [({"charges": 2, "cutoff": 2.0}, False), ({"charges": 0}, False)],
)
def test_charges_are_chosen_by_count_and_cutoff(choice, exact):
    atoms = Atoms([[0, 0, 2.9], [0, 0, 1.8], [0.5, 0, 0.5]], [0, 1, -1], [1, 1, 1])
    target = np.array([[0.0, 0.0, RADIUS]])
    nodes = grid_near(target, 0.3)[0]
    gradient = recover_points(nodes, coulomb(nodes, atoms, 1)[0], target, atoms, method="enriched", **choice)[
        1
    ]
    error = relative_error(gradient, coulomb(target, atoms, 1)[1])
    assert error < 1e-10 if exact else error > 1e-4


@pytest.mark.parametrize("stern", [0.0, 2.0])
def test_an_ion_in_strong_salt_is_in_the_span(stern):
    ion = Atoms([[0, 0, 0]], [1], [RADIUS])
    medium = Medium(kappa=0.8, stern=stern)
    kappa = 0.0 if stern else medium.kappa
    r = np.linalg.norm(OUTER, axis=1)
    field = recover_samples(
        (OUTER, np.exp(-kappa * r) / r), TARGETS, NORMALS, ion, medium, procedure="solvent"
    )
    slope = -np.exp(-kappa * RADIUS) * (1 + kappa * RADIUS) / RADIUS**2
    assert relative_error(field.grad_solvent, slope * NORMALS) < 1e-7
    assert field.ionic_pressure.any() != bool(stern)


@pytest.mark.parametrize("wall", [2.0, 5.0])
def test_the_nonlinear_term_is_recovered_at_a_gouy_chapman_wall(wall):
    medium = Medium(salt=0.15, nonlinear=True)
    nothing = Atoms([[0, 0, -9]], [0], [1])
    nodes = np.random.default_rng(0).uniform([-1, -1, 0], [1, 1, 1], (300, 3))
    values = 4 * medium.kt * np.arctanh(np.tanh(wall / 4) * np.exp(-medium.kappa * nodes[:, 2]))
    exact = [[0, 0, -2 * medium.kt * medium.kappa * np.sinh(wall / 2)]]
    full, linear = (
        recover_samples((nodes, values), [[0, 0, 0]], [[0, 0, 1]], nothing, m, procedure="solvent")
        for m in (medium, Medium(salt=0.15))
    )
    error = relative_error(full.grad_solvent, np.array(exact))
    assert error < 0.005
    assert error < relative_error(linear.grad_solvent, np.array(exact)) / 20


def test_a_patch_that_is_too_small_grows():
    field = recovered(neighbors=3)
    assert field.counts() == (12, 12, 0)
    assert relative_error(field.grad_solvent, BALL.solvent(TARGETS)[1]) < 0.05


def test_nodes_on_two_planes_grow_to_reach_a_third():
    nodes = (np.indices((11, 11, 3)).reshape(3, -1).T - [5, 5, 0]) * [0.3, 0.3, 0.5]
    options = {"method": "ppr", "procedure": "solvent"}
    field = recover_samples((nodes, nodes[:, 2] ** 2), [[0, 0, 0]], [[0, 0, 1]], ATOMS, SALT, **options)
    assert field.counts() == (1, 1, 0)
    assert np.abs(field.grad_solvent).max() < 1e-12


def test_a_function_that_no_patch_determines_is_dropped():
    nodes = (np.indices((7, 7, 2)).reshape(3, -1).T - [3, 3, 0]) * 0.3
    options = {"method": "ppr", "procedure": "solvent"}
    field = recover_samples((nodes, nodes @ [1, 2, 3]), [[0, 0, 0]], [[0, 0, 1]], ATOMS, SALT, **options)
    assert field.dropped.tolist() == [1]
    assert np.allclose(field.grad_solvent, [1, 2, 3])


def test_coincident_charges_drop_one_function_without_growing():
    twins = Atoms([[0, 0, 1], [0, 0, 1]], [1, 1], [1, 1])
    samples = (OUTER, coulomb(OUTER, twins, 80)[0])
    field = recover_samples(samples, TARGETS, NORMALS, twins, Medium(), procedure="solvent", charges=2)
    assert field.counts() == (12, 0, 12)
    assert relative_error(field.grad_solvent, coulomb(TARGETS, twins, 80)[1]) < 1e-9


def test_only_values_that_are_used_must_be_finite():
    used = np.linalg.norm(OUTER[:, None] - TARGETS, axis=2).min(axis=1) < 2
    assert not used.all()
    assert_same(recovered((OUTER, np.where(used, SOLVENT[1], np.nan))), recovered())


def test_no_targets_give_an_empty_field():
    field = recover_samples(SOLVENT, TARGETS[:0], NORMALS[:0], ATOMS, SALT, solute=SOLUTE)
    assert field.grad_solvent.shape == (0, 3)


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        ({"samples": (OUTER, np.full(len(OUTER), np.nan))}, "solvent's potential is NaN"),
        ({"solute": (INNER, np.full(len(INNER), np.inf))}, "solute's potential is NaN or infinite"),
        ({"samples": (OUTER * [1, 1, 0], SOLVENT[1])}, "lie in a plane"),
        ({"samples": (OUTER[:3], SOLVENT[1][:3])}, "too few"),
        ({"samples": (OUTER[:0], SOLVENT[1][:0])}, "too few"),
        ({"samples": (OUTER * np.nan, SOLVENT[1])}, "points must be finite"),
        ({"samples": (OUTER, SOLVENT[1][1:])}, "values must have shape"),
        ({"samples": (OUTER, 1j * SOLVENT[1])}, "real numbers"),
        ({"samples": OUTER}, "a pair"),
        ({"solute": None}, "fits both sides"),
        ({"layers": 2}, "no mesh layers"),
        ({"neighbours": 2}, "unknown option 'neighbours'"),
        ({"regularization": "harmonic"}, "needs the harmonic part"),
        ({"harmonic": SOLUTE[1]}, "only for regularization"),
        ({"jumps": (0, 0)}, "pair of functions"),
        ({"jumps": (np.sin, np.add)}, "one finite number"),
        ({"jumps": (np.sin, np.add), "regularization": "none"}, "conflict"),
        ({"unit": "volt"}, "unit must be one of"),
        ({"medium": 80.0}, "egr_fem.Medium"),
    ],
)
def test_bad_input_is_refused_by_name(case, cause):
    with pytest.raises(InputError, match=cause):
        recovered(**case)


@pytest.mark.parametrize(
    ("name", "absent"),
    [("recover_samples", "dolfinx mpi4py gmsh"), ("recover", "gmsh egr_fem.meshing egr_fem.pbe")],
)
def test_recovery_loads_nothing_that_it_does_not_need(mpirun, name, absent):
    code = f"import sys, egr_fem; egr_fem.{name}; print(sorted(set({absent.split()}) & set(sys.modules)))"
    assert mpirun(1, "python", "-c", code).stdout.strip() == "[]"
