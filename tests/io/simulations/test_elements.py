"""Elements from names and masses, and radii for the sites that are no atoms."""

import numpy as np
import openmm
import pytest
from openmm import app

import egr_fem
from egr_fem.io.simulations.elements import from_masses
from egr_fem.io.simulations.openmm_system import read_system
from egr_fem.io.simulations.radii import UNKNOWN, VIRTUAL


def identified(rows, bonds):
    names, masses, expected = map(np.array, zip(*rows, strict=True))
    count = len(rows)
    found, united = from_masses(
        names, masses, np.ones(count), np.reshape(bonds, (-1, 2)), np.zeros(count, int)
    )
    assert found.tolist() == expected.tolist()
    return names[united].tolist()


@pytest.mark.parametrize("hydrogen", [0.0, 1.008, 2.016, 3.024, 4.0, 4.032])
@pytest.mark.parametrize("drude", [0.0, 0.4])
def test_mass_that_was_lent_to_hydrogens_and_drude_particles_is_given_back(hydrogen, drude):
    lent = hydrogen - 1.008
    rows = [
        ("CB", 12.011 - 3 * lent - drude, "C"),
        ("NZ", 14.007 - lent - drude, "N"),
        *[(name, hydrogen, "H") for name in ("HB1", "2HB", "HE", "HG")],
        ("DCB", drude, VIRTUAL),
        ("DNZ", drude, VIRTUAL),
        ("LP1", 0.0, VIRTUAL),
    ]
    assert identified(rows, [[0, 1], [0, 2], [3, 0], [0, 4], [1, 5], [0, 6], [1, 7], [1, 8]]) == []


def test_ambiguous_names_are_settled_by_the_mass():
    rows = [
        ("CG", 14.027, "C"),
        ("NA", 14.007, "N"),
        ("NA", 22.99, "Na"),
        ("CA", 12.01, "C"),
        ("CA", 40.08, "Ca"),
        ("SOD", 22.98977, "Na"),
        ("CL1", 35.45, "Cl"),
        ("HG", 200.59, "Hg"),
        ("HE", 4.0026, "He"),
        ("OH2", 15.5994, "O"),
        ("DOH2", 0.4, VIRTUAL),
        ("BB", 72.0, UNKNOWN),
    ]
    assert identified(rows, np.zeros((0, 2), int)) == ["CG"]


def test_carbon_13_is_no_united_atom():
    assert identified([("C", 13.003, "C"), *[("F", 18.998, "F")] * 4], [[0, k] for k in range(1, 5)]) == []


@pytest.mark.parametrize(
    ("name", "mass", "bond", "distance"), [("CL", 35.45, 1.78, 1.64), ("BR", 79.904, 1.93, 1.89)]
)
def test_a_halogens_lone_pair_gets_a_radius_and_can_be_solved(tmp_path, read, name, mass, bond, distance):
    rows = [
        ("C", 12.011, 0.15, 0),
        (name, mass, -0.2, bond),
        ("LP", 0, 0.05, bond + distance),
        ("LPC", 0, 0.0, -3),
    ]
    lines = [f"{n} L 1 LIG {atom} X {charge:.4f} {m:.4f} 0" for n, (atom, m, charge, _) in enumerate(rows, 1)]
    (tmp_path / "a.psf").write_text("\n".join(["PSF", "4 !NATOM", *lines, "", "1 !NBOND", "1 2"]))
    (tmp_path / "a.pdb").write_text("".join(f"ATOM 1 X LIG 1 {x:.3f} 0.0 0.0\n" for *_, x in rows))
    molecule = read(tmp_path / "a.psf", tmp_path / "a.pdb")
    assert molecule.atoms.radii[2:].tolist() == [1, 0]
    assert "got a radius of 1 Å: atom 3 (LP LIG L 1)" in molecule.warnings[-1]
    coarse, fine = (egr_fem.solve(molecule.atoms, h=h).solvation_energy for h in (1.2, 0.65))
    assert coarse == pytest.approx(fine, abs=0.02)


@pytest.mark.parametrize(
    ("name", "mass", "charge", "is_named"), [("CLA", 35.45, -1, False), ("CAL", 40.08, 2, True)]
)
def test_a_polarizable_ion_is_judged_by_its_whole_charge(tmp_path, read, name, mass, charge, is_named):
    rows = [
        (1, "O", 16, 0, 0),
        (1, "C", 12.01, 0, -1.2),
        (2, name, mass - 0.4, charge + 3, 2.9),
        (2, "D", 0.4, -3, 2.9),
    ]
    lines = [
        f"{n} L {number} R {atom} X {q:.4f} {m:.4f} 0" for n, (number, atom, m, q, _) in enumerate(rows, 1)
    ]
    (tmp_path / "a.psf").write_text("\n".join(["PSF", "4 !NATOM", *lines, "", "2 !NBOND", "1 2 3 4"]))
    (tmp_path / "a.pdb").write_text("".join(f"ATOM 1 X R 1 {x:.3f} 0.0 0.0\n" for *_, x in rows))
    molecule = read(tmp_path / "a.psf", tmp_path / "a.pdb")
    assert len(molecule.atoms) == 2
    assert any(f"left out: atom 3 ({name} R L 2);" in text for text in molecule.warnings) == is_named


def test_a_halogens_lone_pair_in_an_openmm_system_gets_a_radius():
    topology = app.Topology()
    residue = topology.addResidue("LIG", topology.addChain(), "52", "A")
    system = openmm.System()
    force = openmm.NonbondedForce()
    for name, element, charge in (
        ("C", app.element.carbon, 0.15),
        ("CL", app.element.chlorine, -0.2),
        ("LP", None, 0.05),
    ):
        topology.addAtom(name, element, residue)
        system.addParticle(element.mass if element else 0)
        force.addParticle(charge, 1, 0)
    system.addForce(force)
    system.setVirtualSite(2, openmm.TwoParticleAverageSite(1, 0, 1.9, -0.9))
    atoms, _ = read_system(system, topology, None, "bondi")
    assert atoms.radii.tolist() == [1.7, 1.7, 1.0]
    assert atoms.residue_ids[0] == "52A"
