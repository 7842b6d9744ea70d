"""Each demo of the solver at its small size, judged by the table that it saves."""

import json
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]


def test_the_force_between_two_ions_is_the_slope_of_their_energy(demo):
    table = demo("two_ions", ranks=1)["two_ions"]
    assert table["force"] == pytest.approx(table["energy's slope"], rel=0.03)


def test_salt_weakens_the_binding_to_rna_as_it_does_in_apbs(demo):
    table = demo("rna_salt", ranks=1)["rna_salt"]
    assert table["ΔG/RT change"][-1] == pytest.approx(table["APBS change"][-1], rel=0.1)


def test_one_mesh_serves_all_salts_and_meets_the_limiting_law(demo):
    table = demo("salt_series", ranks=1)["salt_series"]
    assert table["linear mesh"] + table["nonlinear mesh"] == ["made"] + 5 * ["kept"]
    # The ion's size lowers the effect by about κa, which is some 5 % here.
    assert table["linear"][0] == pytest.approx(table["limiting law"][0], rel=0.2)
    assert (np.diff(table["linear"]) < 0).all()
    # In a symmetric salt the full Boltzmann law screens more, since cosh x − 1 > x²/2.
    assert (table["nonlinear"] < table["linear"]).all()


def test_pka_shifts_share_a_mesh_are_reciprocal_and_match_kirkwoods_series(demo):
    tables = demo("pka_shifts")
    assert tables["pka_ball"]["egr_fem"] == pytest.approx(tables["pka_ball"]["Kirkwood"], rel=0.05, abs=0.1)
    shifts = tables["pka_shifts"]
    assert shifts["group"] == ["N-term", "LYS 1", "GLU 2"]
    assert shifts["mesh"] == 3 * ["kept"]
    matrix = np.array([tables["pka_interactions"][name] for name in shifts["group"]])
    assert matrix == pytest.approx(matrix.T, abs=0.1)
    # The acid titrates while both bases are ionized, and so feels the whole of their attraction.
    assert shifts["whole shift"][2] == pytest.approx(shifts["intrinsic shift"][2] + matrix[2].sum(), abs=0.2)
    assert matrix[2].sum() < 0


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
    flags = ("--molecule", ROOT / "meshes/amino_acids/ASP.pqr", "--h", 1.4, "--ranks", 1, 3, "--repeats", 1)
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
