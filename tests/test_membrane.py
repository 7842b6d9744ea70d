"""The implicit membrane, against exact solutions and invariants."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest

import egr_fem
from egr_fem import Atoms, InputError, Medium, Membrane
from egr_fem.cli.arguments import parse
from egr_fem.model.units import COULOMB

WORLD = MPI.COMM_WORLD
SLAB = Medium(salt=0.15, membrane=Membrane(12))
BALL = Atoms([[0, 0, 5.2], [0.5, 0, 4.4]], [0.5, 0.5], [3, 0])
"""This ball crosses the upper face of `SLAB`."""


def lifted(atoms, height):
    return replace(atoms, positions=atoms.positions + [0, 0, height])


def images(height, thickness, points):
    """Return the reaction potential and its gradient (n, 4) of a unit charge in a slab of ε 2 in ε 80."""
    orders = np.r_[-600:0, 1:601]
    charges = (-78 / 82) ** np.abs(orders)
    offsets = points[:, None] - np.outer(orders * thickness + (-1.0) ** orders * height, [0, 0, 1])
    inverse = 1 / np.linalg.norm(offsets, axis=2)
    gradient = -np.einsum("nkx,nk,k->nx", offsets, inverse**3, charges)
    return COULOMB / 2 * np.column_stack([inverse @ charges, gradient])


@pytest.mark.parallel
@pytest.mark.versions
def test_a_charge_in_the_slab_has_the_energy_force_and_field_of_its_images():
    ion = Atoms([[0, 0, 2]], [1], [2.5])
    points = np.array([[4.0, 0, 1], [0, -3, -3], [1, 0, 2]])
    result = egr_fem.solve(
        ion, Medium(membrane=Membrane(14)), h=0.7, forces=True, per_atom=True, points=points
    )
    (exact,) = images(2, 14, ion.positions)
    assert result.solvation_energy == pytest.approx(exact[0] / 2, rel=2e-3)
    assert result.per_atom.reaction_potential == pytest.approx([exact[0]], rel=2e-3)
    np.testing.assert_allclose(result.forces.total[0], -exact[1:], atol=0.05 * abs(exact[3]))
    direct = COULOMB / 2 / np.linalg.norm(points - ion.positions, axis=1)
    np.testing.assert_allclose(result.points.potential, direct + images(2, 14, points)[:, 0], rtol=0.02)
    assert (result.warnings, result.membrane.water_volume) == ((), 0)


@pytest.mark.parallel
@pytest.mark.parametrize("height", [0.0, 3.8, -2.2, 3.75])
def test_a_slab_of_water_changes_nothing_even_where_it_grazes(height):
    ball = lifted(BALL, height)
    plain = egr_fem.solve(ball, h=0.8)
    result = egr_fem.solve(ball, Medium(membrane=Membrane(12, eps=80)), h=0.8)
    assert result.solvation_energy == pytest.approx(plain.solvation_energy, rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"stern": 1.5, "nonlinear": True}])
def test_the_force_on_a_ball_that_crosses_a_face_is_the_slope_of_the_energy(options):
    medium = replace(SLAB, **options)
    low, here, high = (egr_fem.solve(lifted(BALL, z), medium, h=0.7, forces=True) for z in (-0.3, 0, 0.3))
    slope = (high.solvation_energy - low.solvation_energy) / 0.6
    np.testing.assert_allclose(here.forces.total.sum(axis=0), [0, 0, -slope], atol=0.08 * abs(slope))
    assert here.warnings == ()


@pytest.mark.parallel
def test_refinement_keeps_the_faces_flat_and_the_estimate_covers_the_change():
    coarse = egr_fem.solve(BALL, SLAB, h=1.3)
    fine = egr_fem.solve(BALL, SLAB, h=1.3, refine=1, volume=True)
    assert abs(fine.solvation_energy - coarse.solvation_energy) < 1.5 * coarse.energy_error
    heights = np.abs(fine.volume.points[fine.volume.cells, 2])
    assert (
        heights[fine.volume.regions == 4].max(initial=0)
        <= 6
        <= heights[fine.volume.regions == 2].min(initial=6)
    )


def tube(window):
    """Return an ion in a tube of radius 7 Å across the slab, with a square window of so many atoms."""
    rings, places = np.indices((11, 18)).reshape(2, -1)
    wall = np.c_[7 * np.cos(np.pi * places / 9), 7 * np.sin(np.pi * places / 9), 2.2 * (rings - 5)]
    wall = wall[(places >= window) | (abs(rings - 5) > window / 2)]
    return Atoms([[0, 0, 0]], [1], [1.5]) + Atoms(wall, np.zeros(len(wall)), np.full(len(wall), 2.2))


def test_a_pore_keeps_its_water_until_a_window_lets_the_lipid_in():
    medium = Medium(membrane=Membrane(18))
    closed, slit, opened = (egr_fem.solve(tube(window), medium, h=1.4) for window in (0, 2, 6))
    cylinder = np.pi * (7 - 2.1) ** 2 * 18 - 4 / 3 * np.pi * 1.5**3
    assert closed.membrane.water_volume == pytest.approx(cylinder, rel=0.08)
    assert slit.membrane.water_volume == pytest.approx(cylinder, rel=0.08)
    assert slit.solvation_energy == pytest.approx(closed.solvation_energy, abs=0.3)
    assert opened.membrane.water_volume < 0.05 * cylinder
    assert opened.solvation_energy > closed.solvation_energy + 20


@pytest.mark.parallel
def test_a_cavity_that_barely_holds_the_probe_keeps_its_water():
    corners = np.vstack([np.eye(3), -np.eye(3)])
    cage = Atoms(4.5 * corners + 0.31, np.full(6, 0.1), np.full(6, 3.0))
    result = egr_fem.solve(cage, Medium(membrane=Membrane(20)), h=1.0)
    assert result.mesh.cavities == 1
    assert 4 / 3 * np.pi * 1.4**3 < result.membrane.water_volume < 25


@pytest.mark.parallel
def test_the_voltage_falls_as_in_a_capacitor_and_is_stored(shared_path):
    """The ball has the lipid's permittivity, and so leaves the field in the slab uniform."""
    ball = Atoms([[0, 0, 1], [1, 0, 2.5], [0, 1, -1]], [0, 1, -0.5], [3.5, 0, 0])
    medium = Medium(kappa=0.1, membrane=Membrane(12, voltage=-70))
    result = egr_fem.solve(ball, medium, h=1.2)
    bath = 2 / (80 * 0.1)
    shares = (6 + bath - ball.positions[:, 2]) / (12 + 2 * bath)
    np.testing.assert_allclose(result.membrane.voltage_fraction, shares, atol=1e-6)
    assert result.membrane.voltage_energy == pytest.approx(-0.07 * 23.0605 * ball.charges @ shares, rel=1e-4)
    egr_fem.save(result, shared_path)
    loaded = egr_fem.load(shared_path)
    assert (loaded.medium.membrane, loaded.membrane.voltage_energy) == (
        medium.membrane,
        result.membrane.voltage_energy,
    )
    np.testing.assert_array_equal(loaded.membrane.voltage_fraction, result.membrane.voltage_fraction)


@pytest.mark.parallel
def test_a_dielectric_ball_in_a_thick_slab_has_the_weaker_field_of_the_closed_form():
    ball = Atoms([[0, 0, 0], [0, 0, 1]], [0, 0.1], [2.5, 0])
    result = egr_fem.solve(ball, Medium(10, kappa=0.1, membrane=Membrane(40, voltage=1)), h=0.8)
    middle, above = result.membrane.voltage_fraction
    assert middle == pytest.approx(0.5, abs=1e-3)
    assert middle - above == pytest.approx(3 * 2 / (10 + 2 * 2) / 40.5, rel=0.02)


@pytest.mark.parallel
def test_a_solver_keeps_its_mesh_only_while_the_slab_and_the_atoms_stay():
    other = replace(SLAB, membrane=Membrane(12, eps=4, voltage=50))
    problems = [
        (BALL, SLAB),
        (BALL, other),
        (lifted(BALL, 0.2), other),
        (lifted(BALL, 0.2), replace(SLAB, membrane=None)),
    ]
    with egr_fem.Solver(h=1.2) as solver:
        results = [solver.solve(*problem) for problem in problems]
    assert [result.effort.mesh for result in results] == ["made", "kept", "made", "made"]
    for result, problem in zip(results, problems, strict=True):
        fresh = egr_fem.solve(*problem, h=1.2)
        assert result.solvation_energy == pytest.approx(fresh.solvation_energy, rel=1e-5)


@pytest.mark.parallel
@pytest.mark.parametrize(("name", "height"), [("slab.msh", 0), ("slab.xdmf", -5)])
def test_a_stored_mesh_serves_its_own_slab_and_no_other(name, height, shared_path):
    """At the lower height, lipid has taken the place of the whole Stern layer."""
    ball = lifted(BALL, height)
    medium = replace(SLAB, stern=1.0)
    egr_fem.write_mesh(ball, shared_path / name, medium, h=1.2)
    stored = egr_fem.solve(ball, medium, mesh=shared_path / name, forces=True)
    assert stored.solvation_energy == pytest.approx(
        egr_fem.solve(ball, medium, h=1.2).solvation_energy, rel=1e-5
    )
    egr_fem.save(stored, shared_path / "results")
    assert egr_fem.load(shared_path / "results").membrane.water_volume == stored.membrane.water_volume
    for membrane, cause in [
        (None, "has none"),
        (Membrane(12, 0.5), "from -5.5"),
        (Membrane(12, probe=2), "probe"),
    ]:
        with pytest.raises(InputError, match=cause):
            egr_fem.solve(ball, replace(medium, membrane=membrane), mesh=shared_path / name)


def test_a_map_fits_into_the_mesh_of_a_thin_slab_in_strong_salt():
    medium = Medium(salt=2.0, membrane=Membrane(3, eps=80))
    grid = egr_fem.solve(Atoms([[0, 0, 0]], [1], [6]), medium, h=1.4, dx=2.0).grid
    np.testing.assert_allclose(grid.potential, grid.potential[::-1, ::-1, ::-1], atol=0.02)


def test_a_slab_that_misses_the_molecule_is_warned_of():
    (warning,) = egr_fem.solve(lifted(BALL, 30), SLAB, h=1.3).warnings
    assert "misses the molecule" in warning


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--membrane 0", "thickness must be a positive"),
        ("--membrane 30 --eps-membrane -2", "permittivity must be a positive"),
        ("--membrane 30 --lipid-probe 0", "lipid probe"),
        ("--membrane 30 --membrane-center nan", "center must be a finite"),
        ("--membrane 30 --membrane-center middle", "height in Å"),
        ("--membrane 30 --voltage 50", "needs salt"),
        ("--voltage 50 --salt 0.1", "--voltage belongs to a membrane"),
        ("--membrane-center -3", "--membrane-center belongs"),
    ],
)
def test_a_bad_flag_is_refused(flags, cause):
    with pytest.raises(InputError, match=cause):
        parse(["solve", "a.pqr", *flags.split()])


def test_what_is_not_worked_out_is_refused():
    charged = replace(SLAB, membrane=Membrane(12, voltage=50))
    for medium, options, cause in [
        (charged, {"forces": True}, "forces are not"),
        (replace(charged, nonlinear=True), {}, "linear equation only"),
        (SLAB, {"regularization": "global"}, "takes no membrane"),
        (SLAB, {"points": [[0, 0, 900]], "h": 1.4}, "beyond the mesh"),
        (replace(SLAB, membrane=Membrane(12, "lipids")), {}, "topology"),
    ]:
        with pytest.raises(InputError, match=cause):
            egr_fem.solve(BALL, medium, **options)
