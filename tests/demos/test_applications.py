"""Each demo in demos/applications at its small size, judged by the tables that it saves."""

import numpy as np
import pytest
from openmm import app


def test_alanine_keeps_its_energy_as_well_as_under_generalized_born(demo):
    table = demo("constant_energy")["constant_energy"]
    assert np.ptp(table["solvation"]) > 0.3
    assert np.ptp(table["total"]) < 0.07
    # Both runs start from one state, so the integrator's own error is common to them. What remains is the
    # difference between the work of our forces and the change of our energy.
    assert np.abs(table["total"] - table["total, generalized Born"]).max() < 0.01


def test_the_peptide_goes_downhill_and_gains_three_protons(demo, tmp_path):
    table = demo("relax_peptide", ranks=1)["relax_peptide"]
    for name in ("pH 7", "pH 3"):
        steps = np.diff(table[name][np.isfinite(table[name])])
        assert len(steps) >= 2 and (steps < 0).all()
    before, after = (
        app.PDBFile(str(tmp_path / f"relaxed_ph{ph}.pdb")).topology.getNumAtoms() for ph in (7, 3)
    )
    assert after == before + 3


def test_the_force_between_two_ions_is_the_slope_of_their_energy(demo):
    table = demo("two_ions", ranks=1)["two_ions"]
    assert table["force"] == pytest.approx(table["−dE/dr"], rel=0.03)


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


def test_an_elastic_solute_meets_the_closed_form_and_does_the_work_that_the_energy_loses(demo, tmp_path):
    tables = demo("elastic_solute")
    assert tables["elastic_ball"]["error"].max() < 0.01
    salt, protonation = tables["elastic_response"]["mismatch"]
    assert (
        salt < 0.2
    )  # Its work is 10⁻⁴ kcal/mol, a difference of terms that are thousands of times as large.
    assert protonation < 0.01
    assert 'Name="displacement"' in (tmp_path / "elastic_protonation.xdmf").read_text()


def test_a_membrane_pushes_a_charged_helix_out_and_a_pore_lowers_an_ions_barrier(demo):
    tables = demo("membrane_crossing", ranks=1)
    helix, ion = tables["helix_force"], tables["ion_in_pore"]
    assert helix["energy"] > 0 and helix["force"] > 0
    assert helix["force"] == pytest.approx(helix["−dE/dz"], rel=0.15)
    # Parsegian's barrier (Nature 221, 844, 1969) is Born's energy less that of the images in the two faces.
    barrier = 332.06 * ((1 / 2 - 1 / 80) / (2 * 2) - np.log(2 * 80 / 82) / (2 * 22))
    assert ion["with no pore"][0] == pytest.approx(barrier, rel=0.02)
    assert 0 < ion["in the pore"][1] < ion["in the pore"][0] < barrier / 5
