"""Each demo in demos/benchmarks at its small size, judged by the tables that it saves."""

import json
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]


def test_the_field_in_the_solvent_keeps_its_bounds(demo):
    tables = demo("solvent_field")
    potential = tables["solvent_potential"]
    gradient = tables["solvent_gradient"]
    for case in ("ion", "Stern 2 Å", "ball"):
        assert potential[case].max() < 0.6
        assert gradient[case].max() < 1.5
    # Right at a molecule's surface, the gradient is only as good as the surface field.
    clear = gradient["distance (Å)"] >= 0.3
    assert potential["ASP"].max() < 0.6
    assert gradient["ASP"][clear].max() < 1.5
    assert tables["map_cost"]["case"] == ["ASP"]


def test_a_frames_binding_energy_hardly_depends_on_the_mesh(mpirun, tmp_path):
    done = mpirun(
        1,
        "python",
        ROOT / "demos/benchmarks/trajectory_binding.py",
        "--small",
        "--pbsa",
        "absent",
        "--out",
        tmp_path,
    )
    assert done.returncode == 0, done.stderr
    (row,) = json.loads((tmp_path / "trajectory_binding.json").read_text())
    assert 0 < abs(row["errors"][0]) < 0.5


def test_the_benchmarks_compare_equal_results(demo):
    tables = demo("recovery_speed")
    assert tables["fit_speed"]["difference"].max() < 1e-8
    assert tables["reuse_speed"]["difference"].max() < 1e-10


def test_the_tuned_constants_are_near_their_refitted_values(demo):
    table = demo("refit_constants", ranks=1)["refit_constants"]
    assert table["constant"] == ["crease_forces:LEVELLED", "weights:ROUGH_TAPERS:1"]
    assert 0.5 < table["refitted over present"][0] < 2
    assert table["gain"][1] < 0.1


def test_small_changes_keep_or_move_the_mesh(demo):
    assert demo("reuse_cost", ranks=1)["reuse_cost"]["mesh"] == ["made", "kept", "kept", "moved", "moved"]


def test_each_estimate_is_near_its_error(demo):
    table = demo("error_estimates", ranks=1)["error_estimates"]
    ratios = np.array([column for name, column in table.items() if ":" in name])
    assert len(ratios) == 6
    assert ((ratios > 0.5) & (ratios < 4)).all()


def test_a_binding_energy_settles(demo):
    coarse, fine = demo("binding_convergence", ranks=1)["binding_convergence"]["two ions"]
    assert fine < 0.02
    assert coarse < 0.2


def test_the_survey_solves_its_smallest_files(demo):
    table = demo("survey", ranks=1)["survey"]
    assert len(table["energy"]) >= 3
    assert (table["energy"] < 0).all()


def test_scaling_gives_one_energy_and_balanced_facets(mpirun, tmp_path):
    flags = ("--small", "--ranks", 1, 3)
    done = mpirun(1, "python", ROOT / "demos/benchmarks/scaling.py", *flags, "--out", tmp_path, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    studies = json.loads((tmp_path / "scaling.json").read_text())
    one, three = studies["strong"]
    tripled = studies["weak"][1]
    assert three["solvation_energy"] == pytest.approx(one["solvation_energy"], rel=1e-8)
    assert max(three["facets_per_rank"]) < 1.3 * np.mean(three["facets_per_rank"])
    assert three["iterations"] <= one["iterations"] + 2
    assert tripled["atoms"] == 3 * one["atoms"]
    assert tripled["refine"] == 1
    assert all(0 < three["cpu_seconds"][stage] <= 2 * three["seconds"][stage] for stage in ("mesh", "solve"))
    assert len(tripled["memory_gb_per_rank"]) == 3
    assert (tmp_path / "scaling.png").stat().st_size


def test_both_codes_approach_kirkwoods_series_and_we_come_nearer(mpirun, tmp_path):
    flags = "--small", "--pbsa", "not-there", "--out", tmp_path
    done = mpirun(1, "python", ROOT / "demos/benchmarks/versus_peers.py", *flags, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "PBSA is not installed" in done.stdout
    ours, *theirs = json.loads((tmp_path / "versus_peers.json").read_text())["ball"]
    assert len(theirs) == 2
    assert all(
        ours["energy"] < row["energy"] < 0.1 and ours["gradient"] < row["gradient"] < 1 for row in theirs
    )


def test_a_fine_contact_gives_the_converged_binding_energy(demo):
    table = demo("contact_mesh", ranks=1)["contact_mesh"]
    assert table["largest error"][0] < 0.05


def test_the_terms_agree_with_mmpbsa_py(demo, md_program, monkeypatch):
    monkeypatch.setenv("AMBERHOME", str(md_program("MMPBSA.py").parents[1]))
    table = demo("versus_mmpbsa", ranks=1)["versus_mmpbsa"]
    assert (table["largest difference"] < [1e-3, 0.01, 1, 0.05, 1]).all()


def test_the_helix_costs_as_much_in_our_membrane_as_in_pbsas(mpirun, md_program, tmp_path):
    flags = "--small", "--pbsa", md_program("pbsa"), "--out", tmp_path
    done = mpirun(1, "python", ROOT / "demos/benchmarks/membrane_versus_pbsa.py", *flags, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    theirs, ours = json.loads((tmp_path / "membrane_versus_pbsa.json").read_text())
    assert ours["cost"] == pytest.approx(theirs["cost"], rel=0.1)
    assert min(ours["cpu_seconds"], theirs["cpu_seconds"]) > 0
