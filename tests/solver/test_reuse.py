"""A Solver keeps what the next problem leaves valid, and still gives what a fresh solve gives."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from exact import born_energy, relative_error

import egr_fem
from egr_fem import Atoms, InputError, Medium, NumericalError, Solver
from egr_fem.model.settings import REGULARIZATIONS
from egr_fem.model.units import COULOMB

H = 1.2
ION = Atoms([[0, 0, 0]], [1], [2])
PAIR = Atoms([[0, 0, 0], [2, 0.5, 0]], [1, -0.5], [2, 1.7])
SALT = Medium(salt=0.15)

SAME_MESH = 1e-5
"""Two solves on one mesh differ by the tolerances of their iterations."""

OTHER_MESH = 0.02
"""Two solves on different meshes differ by their discretization errors, some ten times less than this."""


def charged(atoms, *charges):
    return replace(atoms, charges=charges)


def assert_agree(result, expected, tolerance):
    assert result.solvation_energy == pytest.approx(expected.solvation_energy, rel=tolerance)
    assert result.coulomb_energy == pytest.approx(expected.coulomb_energy)
    if tolerance == SAME_MESH:
        for name in ("potential", "grad_solvent", "grad_solute"):
            error = result.field.error(name, getattr(expected.field, name), result.comm)
            assert error.relative < 100 * tolerance


def origins(problems, **options):
    """Solve the problems in turn, compare each with a fresh solve, and return where the meshes came from."""
    fresh = {}
    found = []
    with Solver(h=H, **options) as solver:
        for problem in problems:
            result = solver.solve(*problem)
            if problem not in fresh:
                fresh[problem] = egr_fem.solve(*problem, h=H, **options)
            assert_agree(result, fresh[problem], OTHER_MESH)
            found.append(result.effort.mesh)
    return found


@pytest.mark.parallel
@pytest.mark.parametrize("regularization", REGULARIZATIONS)
def test_earlier_problems_leave_no_trace_in_a_later_one(regularization):
    options = {"h": H, "regularization": regularization, "forces": True}
    others = [
        (charged(PAIR, -0.3, 0.4), SALT),
        (PAIR, Medium(4, 60, salt=0.3, nonlinear=True)),
        (charged(PAIR, 0.5, 0.5), Medium(1, 80, salt=0.5)),
    ]
    with Solver(**options) as solver:
        first = solver.solve(PAIR, SALT)
        forwards = [solver.solve(*problem) for problem in others]
        backwards = [solver.solve(*problem) for problem in [*others[1::-1], (PAIR, SALT)]]
    assert [result.effort.mesh for result in (first, *forwards, *backwards)] == ["made"] + ["kept"] * 6
    for result, expected in zip(backwards, [*forwards[1::-1], first], strict=True):
        assert_agree(result, expected, SAME_MESH)
        assert relative_error(result.forces.total, expected.forces.total) < 100 * SAME_MESH


@pytest.mark.parallel
def test_weaker_charges_keep_the_mesh_and_scale_the_solution():
    with Solver(h=H) as solver:
        whole = solver.solve(PAIR, SALT)
        half = solver.solve(charged(PAIR, -0.5, 0.25), SALT)
    assert half.effort.mesh == "kept"
    assert half.solvation_energy == pytest.approx(whole.solvation_energy / 4, rel=SAME_MESH)
    assert half.field.error("grad_solvent", -whole.field.grad_solvent / 2, half.comm).relative < SAME_MESH


def test_stronger_charges_keep_the_mesh_only_while_it_resolves_them():
    weak = charged(PAIR, 0.01, -0.01)
    slightly_stronger = charged(PAIR, 0.02, -0.02)
    small = Atoms(PAIR.positions, [0.01, -0.01], [1.3, 1.3])
    strong = charged(small, 1, -1)
    assert origins([(weak, SALT), (slightly_stronger, SALT)]) == ["made", "kept"]
    assert origins([(small, SALT), (strong, SALT), (small, SALT)]) == ["made", "made", "kept"]


@pytest.mark.parallel
def test_a_newly_charged_atom_needs_a_new_mesh_only_if_it_is_shallow():
    ball = Atoms([[0, 0, 0], [0.3, 0, 0], [0, 1.7, 0], [0, -1.7, 0]], [1, 0, 0, 0], [2.5, 0, 0, 0])
    deep = charged(ball, 1, -0.5, 0, 0)
    above = charged(ball, 0, 0, 1, 0)
    below = charged(ball, 0, 0, 0, 1)
    problems = [(atoms, SALT) for atoms in (ball, deep, above, below, above, below, ball)]
    assert origins(problems) == ["made", "kept", "made", "made", "kept", "kept", "kept"]


def test_problems_with_different_centres_come_to_share_a_mesh():
    brine = Medium(salt=4.0)
    ball = Atoms([[0, 0, 0], [3, 0, 0], [-3, 0, 0]], [0, 1, 0], [5, 0, 0])
    problems = [(ball, brine), (charged(ball, 0, 0, 1), brine)] * 2
    assert origins(problems)[2:] == ["kept", "kept"]


@pytest.mark.parametrize("medium", [SALT, Medium(salt=0.15, nonlinear=True)])
def test_no_charge_at_all_between_two_problems(medium):
    with Solver(h=H, forces=True) as solver:
        first = solver.solve(PAIR, medium)
        empty = solver.solve(charged(PAIR, 0, 0), medium)
        last = solver.solve(PAIR, medium)
    assert [empty.effort.mesh, last.effort.mesh] == ["kept", "kept"]
    assert empty.solvation_energy == 0
    assert not empty.forces.total.any()
    assert_agree(last, first, SAME_MESH)


@pytest.mark.parallel
def test_less_salt_needs_a_wider_mesh_which_then_serves_both():
    nonlinear = Medium(salt=0.5, nonlinear=True)
    media = [Medium(salt=0.5), nonlinear, Medium(salt=0.005), nonlinear, Medium(salt=0.005)]
    assert origins([(PAIR, medium) for medium in media]) == ["made", "kept", "made", "kept", "kept"]


def test_one_mesh_gives_the_born_energy_in_every_medium():
    # The salt's share is small, and so is compared on its own.
    with Solver(h=0.8) as solver:
        *salted, water = (solver.solve(ION, Medium(4, 40, salt=salt)) for salt in (0.02, 0.2, 0.0))
    assert [salted[1].effort.mesh, water.effort.mesh] == ["kept", "kept"]
    assert water.solvation_energy == pytest.approx(born_energy(1, 2, water.medium), rel=5e-3)
    for result in salted:
        share = born_energy(1, 2, result.medium) - born_energy(1, 2, water.medium)
        assert result.solvation_energy - water.solvation_energy == pytest.approx(share, rel=0.05)


def test_other_surfaces_need_a_new_mesh():
    larger = replace(PAIR, radii=[2.3, 1.7])
    moved = replace(larger, positions=[[0, 0, 0], [4.5, 0.5, 0]])
    layers = [(moved, Medium(salt=0.15, stern=radius)) for radius in (1.0, 2.0, 2.0)]
    assert origins([(PAIR, SALT), (larger, SALT), (moved, SALT), *layers]) == ["made"] * 5 + ["kept"]


def test_atoms_that_were_changed_in_place_are_noticed():
    atoms = replace(ION)
    with Solver(h=H) as solver:
        first = solver.solve(atoms, SALT)
        atoms.charges[0] = -1.0
        opposite = solver.solve(atoms, SALT)
        atoms.radii[0] = 3.0
        larger = solver.solve(atoms, SALT)
    assert [opposite.effort.mesh, larger.effort.mesh] == ["kept", "made"]
    assert opposite.field.error("grad_solute", -first.field.grad_solute).relative < SAME_MESH
    assert larger.solvation_energy == pytest.approx(born_energy(1, 3, SALT), rel=OTHER_MESH)


@pytest.mark.parallel
@pytest.mark.parametrize("medium", [SALT, Medium(salt=0.15, nonlinear=True)])
def test_a_repeated_problem_takes_fewer_iterations(medium):
    with Solver(h=H) as solver:
        first = solver.solve(PAIR, medium)
        again = solver.solve(PAIR, medium)
    assert again.effort.iterations < first.effort.iterations / 2
    assert_agree(again, first, SAME_MESH)


@pytest.mark.parallel
def test_a_refused_problem_costs_neither_the_solver_nor_its_mesh():
    atoms = PAIR + Atoms([[9, 0, 0]], [0], [0])
    with Solver(h=H) as solver:
        first = solver.solve(atoms, SALT)
        with pytest.raises(InputError, match="atom 3.*outside"):
            solver.solve(charged(atoms, 1, -0.5, 1), SALT)
        with pytest.raises(InputError, match="no atom has a radius"):
            solver.solve(replace(atoms, radii=np.zeros(3)), SALT)
        with pytest.raises(InputError, match="shape"):
            solver.solve(atoms, SALT, points=[1, 2])
        last = solver.solve(atoms, SALT)
    assert last.effort.mesh == "kept"
    assert_agree(last, first, SAME_MESH)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("medium", "option"), [(SALT, "egr_ksp_max_it"), (Medium(salt=0.15, nonlinear=True), "egr_snes_max_it")]
)
def test_a_solver_works_after_its_iteration_has_failed(medium, option):
    from petsc4py import PETSc

    options = PETSc.Options()
    with Solver(h=H) as solver:
        options[option] = 1
        try:
            with pytest.raises(NumericalError, match="did not converge|failed at step"):
                solver.solve(PAIR, medium)
        finally:
            del options[option]
        result = solver.solve(PAIR, medium)
    assert result.effort.mesh == "kept"
    assert_agree(result, egr_fem.solve(PAIR, medium, h=H), SAME_MESH)


@pytest.mark.parallel
def test_a_closed_solver_starts_afresh_and_its_results_live_on():
    solver = Solver(h=H)
    with pytest.raises(InputError, match="no solution yet"):
        solver.functions()
    first = solver.solve(PAIR, SALT)
    functions = solver.functions()
    solver.close()
    solver.close()
    with pytest.raises(InputError, match="no solution yet"):
        solver.functions()
    with solver:
        again = solver.solve(PAIR, SALT)
    assert again.effort.mesh == "made"
    assert_agree(again, first, SAME_MESH)
    assert functions.solvent.function_space.dofmap.index_map.size_global == first.effort.dofs


@pytest.mark.parallel
@pytest.mark.parametrize("regularization", REGULARIZATIONS)
def test_the_functions_are_copies_of_the_potential_and_the_reaction_potential(regularization):
    with Solver(h=0.8, regularization=regularization) as solver:
        solver.solve(ION, Medium(20, 80, salt=0.15))
        functions = solver.functions()
        medium = solver.solve(charged(ION, -1), Medium(20, 80, salt=0.15)).medium
    field = egr_fem.recover(functions.solvent, functions.cell_tags, ION, medium, solute=functions.solute)
    space = functions.solute.function_space
    inside = space.dofmap.list[functions.cell_tags.find(1)]
    reaction = 2 * born_energy(1, 2, medium)
    on_surface = reaction + COULOMB / (2 * medium.eps_solute)
    assert functions.solute.x.array[inside] == pytest.approx(reaction, rel=0.05)
    assert field.potential == pytest.approx(on_surface, rel=0.1)


@pytest.mark.parametrize("ranks", [1, 2])
def test_hundreds_of_solves_leave_nothing_behind(mpirun, tmp_path, ranks):
    done = mpirun(ranks, "python", Path(__file__).with_name("many_solves.py"), tmp_path)
    assert done.returncode == 0, done.stderr
    for origin, growth in json.loads(done.stdout).items():
        assert growth["meshes"] == [origin]
        assert growth["petsc"] < 10
        assert growth["communicators"] < 10
        assert growth["megabytes"] < 20


@pytest.mark.parallel
@pytest.mark.parametrize("stage", ["mesh", "solve", "recover", "forces"])
@pytest.mark.parametrize("kind", [KeyboardInterrupt, InputError])
def test_a_solve_that_follows_an_interrupted_one_is_right(stage, kind):
    moved = replace(PAIR, positions=1.05 * PAIR.positions + [1, 0, 0])
    pending = []

    def progress(name):
        if name in pending:
            raise kind(pending.pop())

    with Solver(h=H, forces=True, progress=progress) as solver:
        solver.solve(PAIR, SALT)
        pending.append(stage)
        with pytest.raises(kind):
            solver.solve(moved, SALT)
        assert_agree(solver.solve(moved, SALT), egr_fem.solve(moved, SALT, h=H), OTHER_MESH)
