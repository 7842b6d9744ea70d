"""A stored mesh serves the problems that it fits, and names what is wrong with the others."""

import json
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import egr_fem
from egr_fem import Atoms, InputError, Medium, Solver
from egr_fem.api import write_mesh

WORLD = MPI.COMM_WORLD
LAYERED = Medium(salt=0.3, stern=1.0)
TRIO = Atoms(
    Rotation.random(random_state=0).apply([[0, 0, 0], [2.5, 0, 0], [0.5, 2.6, 0], [0.3, 0.2, 0.1]]),
    [0.6, -0.5, 0.3, 0.2],
    [2.0, 1.7, 1.6, 0.5],
)
"""Three balls, and a fourth that is buried in the first."""


def moved(atom, distance):
    """Return the atoms with one of them further from the origin."""
    positions = TRIO.positions.copy()
    positions[atom] *= 1 + distance / np.linalg.norm(positions[atom])
    return replace(TRIO, positions=positions)


def without_plan(path):
    """Cut the plan off a .msh file, which leaves one of format 1."""
    if WORLD.rank == 0:
        path.write_bytes(path.read_bytes().partition(b"$EgrFemPlan")[0])
    WORLD.Barrier()
    return path


@pytest.fixture(scope="module")
def folder():
    folder = Path(WORLD.bcast(tempfile.mkdtemp(prefix="egr-fem-test-") if WORLD.rank == 0 else None))
    for name in ("trio.msh", "trio.xdmf", "bare.msh"):
        write_mesh(TRIO, folder / name, LAYERED, h=1.1, probe=1.2 if name != "bare.msh" else 1.4)
    without_plan(folder / "bare.msh")
    yield folder
    WORLD.Barrier()
    if WORLD.rank == 0:
        shutil.rmtree(folder)


@pytest.fixture(params=["trio.msh", "trio.xdmf"])
def planned(request, folder):
    return folder / request.param


@pytest.fixture
def bare(folder):
    return folder / "bare.msh"


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"surface": "vdw"}, "made with surface ses, not vdw"),
        ({"probe": 1.4}, "made with probe 1.2, not 1.4"),
        ({"cavities": "fill"}, "made with cavities solvent, not fill"),
    ],
)
def test_other_settings_are_refused_by_name(planned, options, cause):
    with pytest.raises(InputError, match=cause):
        egr_fem.solve(TRIO, LAYERED, mesh=planned, **options)


@pytest.mark.parallel
def test_other_problems_are_refused_by_name_and_the_mesh_still_serves_its_own(planned):
    others = [
        (TRIO, Medium(salt=0.3, stern=0.5), "made with stern 1.0, not 0.5"),
        (TRIO, Medium(salt=0.3), "has a Stern layer, but stern is 0"),
        (moved(1, 0.05), LAYERED, "other positions or radii: near atom 2"),
        (replace(TRIO, radii=[2.0, 1.7, 1.55, 0.5]), LAYERED, "other positions or radii: near atom 3"),
        (TRIO + Atoms([[20, 0, 0]], [0], [1]), LAYERED, "made without atom 5"),
        (TRIO + Atoms([[20, 0, 0]], [1], [0]), LAYERED, "outside its solute, the first on atom 5"),
    ]
    with Solver(mesh=planned) as solver:
        first = solver.solve(TRIO, LAYERED)
        for atoms, medium, cause in others:
            with pytest.raises(InputError, match=cause):
                solver.solve(atoms, medium)
        last = solver.solve(TRIO, LAYERED)
    assert [first.effort.mesh, last.effort.mesh] == ["read", "kept"]
    assert last.solvation_energy == pytest.approx(first.solvation_energy, rel=1e-6)


@pytest.mark.parallel
def test_reordered_rounded_recharged_and_buried_atoms_are_served(planned):
    backwards = Atoms(TRIO.positions[::-1], TRIO.charges[::-1], TRIO.radii[::-1])
    with Solver(mesh=planned, forces=True, surface="ses", probe=1.2) as solver:
        first = solver.solve(TRIO, LAYERED)
        reordered = solver.solve(backwards, LAYERED)
        rounded = solver.solve(replace(TRIO, positions=TRIO.positions.round(3)), LAYERED)
        doubled = solver.solve(replace(TRIO, charges=-2 * TRIO.charges), LAYERED)
        buried = solver.solve(moved(3, 0.3), LAYERED)
    assert reordered.solvation_energy == pytest.approx(first.solvation_energy, rel=1e-6)
    assert reordered.forces.total[::-1] == pytest.approx(first.forces.total, abs=1e-3)
    assert rounded.solvation_energy == pytest.approx(first.solvation_energy, rel=5e-3)
    assert doubled.solvation_energy == pytest.approx(4 * first.solvation_energy, rel=1e-6)
    assert buried.settings.mesh == first.settings.mesh


def test_charges_without_radii_are_served_but_get_no_forces(planned):
    charges = replace(TRIO, radii=np.zeros(4))
    result = egr_fem.solve(charges, LAYERED, mesh=planned)
    expected = egr_fem.solve(TRIO, LAYERED, mesh=planned)
    assert result.solvation_energy == pytest.approx(expected.solvation_energy, rel=0.01)
    with pytest.raises(InputError, match="no atom has a radius; forces need"):
        egr_fem.solve(charges, LAYERED, mesh=planned, forces=True)


def test_a_cavity_that_has_opened_is_refused(cage, tmp_path):
    write_mesh(cage + Atoms([[0, 0, 0]], [0], [3]), tmp_path / "solid.msh", Medium(salt=1.0), h=1.6)
    with pytest.raises(InputError, match="solute at .*where there is now solvent"):
        egr_fem.solve(cage, Medium(salt=1.0), mesh=tmp_path / "solid.msh")


def test_an_h_without_effect_and_a_near_boundary_are_warned_of(planned):
    warnings = egr_fem.solve(TRIO, Medium(salt=0.001, stern=1.0), mesh=planned, h=0.5).warnings
    assert any("made with h 1.1, so h 0.5 has no effect" in warning for warning in warnings)
    assert any("the mesh's boundary lies at" in warning for warning in warnings)
    assert not any("mesh" in text for text in egr_fem.solve(TRIO, LAYERED, mesh=planned, h=1.1).warnings)


@pytest.mark.parametrize("name", ["sas.msh", "sas.xdmf"])
def test_the_summary_reports_what_the_mesh_was_made_with(tmp_path, name):
    write_mesh(TRIO, tmp_path / name, h=1.3, surface="sas", probe=0.9, cavities="fill")
    result = egr_fem.solve(TRIO, mesh=tmp_path / name)
    egr_fem.save(result, tmp_path / "results")
    summary = json.loads((tmp_path / "results/summary.json").read_text())
    made = {"h": 1.3, "surface": "sas", "probe": 0.9, "cavities": "fill"}
    assert summary["settings"].items() >= made.items()
    loaded = egr_fem.load(tmp_path / "results")
    assert loaded.settings == result.settings
    assert loaded.effort.mesh == "read"


@pytest.mark.parallel
def test_a_mesh_without_a_plan_is_checked_facet_by_facet(bare):
    with Solver(mesh=bare, forces=True) as solver:
        result = solver.solve(TRIO, LAYERED)
        with pytest.raises(InputError, match="Stern layer is about 1 Å thick, but stern is 0.5"):
            solver.solve(TRIO, Medium(salt=0.3, stern=0.5))
        with pytest.raises(InputError, match="near atom 2 .*forces need"):
            solver.solve(moved(1, 0.6), LAYERED)
        with pytest.raises(InputError, match="leaves out atom 5; forces need"):
            solver.solve(TRIO + Atoms([[20, 0, 0]], [0], [1]), LAYERED)
    assert result.settings.mesh.surface == "ses"
    assert result.settings.mesh.h == pytest.approx(1.1, rel=0.4)


def test_a_mesh_of_another_surface_gives_its_energy_with_a_warning(bare, tmp_path):
    result = egr_fem.solve(replace(TRIO, radii=0.6 * TRIO.radii), LAYERED, mesh=bare)
    expected = egr_fem.solve(TRIO, LAYERED, mesh=bare)
    assert result.solvation_energy == pytest.approx(expected.solvation_energy, rel=0.01)
    assert any("the mesh's own surfaces" in warning for warning in result.warnings)
    egr_fem.save(result, tmp_path / "results")
    assert result.settings.mesh.surface is None
    assert egr_fem.load(tmp_path / "results").settings == result.settings


@pytest.mark.parametrize(("surface", "degree"), [("ses", 1), ("sas", 2), ("vdw", 2)])
def test_the_surface_of_a_mesh_without_a_plan_is_recognized(tmp_path, surface, degree):
    residue = egr_fem.read_pqr(Path(__file__).parents[3] / "meshes/amino_acids/ASP.pqr")
    medium = Medium(salt=1.0)
    options = {"degree": degree, "forces": True}
    write_mesh(residue, tmp_path / "residue.msh", medium, h=1.2, surface=surface, degree=degree)
    expected = egr_fem.solve(residue, medium, mesh=tmp_path / "residue.msh", **options)
    result = egr_fem.solve(residue, medium, mesh=without_plan(tmp_path / "residue.msh"), **options)
    assert result.settings.mesh.surface == surface
    assert result.forces.total == pytest.approx(expected.forces.total, abs=1e-3)
