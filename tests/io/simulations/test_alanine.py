"""Alanine mutants against the topologies that tleap and pdb2gmx make of the mutated sequence."""

import numpy as np
import pytest
from programs import run

from egr_fem.io.options import MoleculeSettings
from egr_fem.io.simulations.alanine import Mutator, Unmutable
from egr_fem.io.simulations.pair_tables import read_lennard_jones
from egr_fem.io.trajectory import open_trajectory
from egr_fem.model.residues import residue_starts


def opened(topology, coordinates):
    """Return the atoms, their van der Waals parameters, and their mutator."""
    with open_trajectory(topology, [coordinates], MoleculeSettings(), ()) as source:
        atoms = source[0].atoms
    system = source.topology
    mutator = Mutator(atoms, residue_starts(atoms), system.elements, system.keywords["types"], system.bonds)
    return atoms, read_lennard_jones(topology, system, source.rows, ()), mutator


def parameters(atoms, types, table):
    """Return each atom's residue number, charge, radius, C₁₂ and C₆, in sorted order."""
    columns = atoms.residue_ids.astype(int), atoms.charges.round(5), atoms.radii, *table[types, types, :2].T
    rows = np.array(sorted(zip(*columns, strict=True)))
    return rows[rows[:, 1:].any(axis=1)]  # Dummy masses have no parameters.


def assert_same(wild, residue, expected):
    atoms, table, mutator = wild
    mutated, sources = mutator.mutant(residue).placed(atoms)
    ours = parameters(mutated, table.types[sources], table.table)
    np.testing.assert_allclose(ours, parameters(expected[0], *expected[1]), rtol=1e-6)


def built(folder, md_program, force_field, sequences, more=""):
    script = f"source leaprc.protein.{force_field}\n"
    for name, words in sequences.items():
        script += f"{name} = sequence {{{' '.join(words)}}}\n{more}"
        script += f"saveamberparm {name} {name}.parm7 {name}.rst7\nsavepdb {name} {name}.pdb\n"
    run(folder, md_program("tleap"), "-f", "-", text=script + "quit\n")
    return {name: opened(folder / f"{name}.parm7", folder / f"{name}.rst7") for name in sequences}


def with_mutants(sequence, places):
    sequences = {"wild": sequence}
    for place in places:
        sequences[f"m{place}"] = [*sequence[:place], sequence[place][:-3] + "ALA", *sequence[place + 1 :]]
    return sequences


@pytest.mark.parametrize(
    ("force_field", "sequence", "places"),
    [
        ("ff14SB", "NLYS ARG ILE THR ASP TRP CYS CGLU", range(8)),
        ("ff19SB", "NSER VAL HIP CPHE", range(4)),
        ("ff15ipq", "ACE LYS ALA ASP NME", (1, 3)),
    ],
)
def test_amber_mutants_with_and_without_an_alanine_to_copy(
    md_program, tmp_path, force_field, sequence, places
):
    systems = built(tmp_path, md_program, force_field, with_mutants(sequence.split(), places))
    for place in places:
        assert_same(systems["wild"], place, systems[f"m{place}"])


@pytest.mark.usefixtures("gmx_library")
@pytest.mark.parametrize(
    ("force_field", "sequence", "places"),
    [
        ("charmm27", "NLYS ASP VAL CPHE", (0, 1, 3)),
        ("oplsaa", "NGLY ARG VAL CGLY", (1,)),
        ("gromos54a7", "NGLY ALA THR CGLY", (2,)),
        ("amber99sb-ildn -vsite h", "NGLY ALA THR CGLY", (2,)),
    ],
)
def test_gromacs_mutants(md_program, tmp_path, force_field, sequence, places):
    systems = {}
    for name in built(tmp_path, md_program, "ff14SB", with_mutants(sequence.split(), places)):
        words = f"pdb2gmx -f {name}.pdb -ignh -water none -o {name}.gro -p {name}.top -ff {force_field}"
        run(tmp_path, md_program("gmx"), "-quiet", "-nobackup", *words.split())
        systems[name] = opened(tmp_path / f"{name}.top", tmp_path / f"{name}.gro")
    for place in places:
        assert_same(systems["wild"], place, systems[f"m{place}"])


def test_new_hydrogens_point_at_the_atoms_that_were_cut(md_program, tmp_path):
    atoms, _, mutator = built(tmp_path, md_program, "ff14SB", {"wild": ["ACE", "THR", "NME"]})["wild"]
    mutated, _ = mutator.mutant(1).placed(atoms)
    old, new = (
        dict(zip(each.names[each.residue_ids == "2"], each.positions[each.residue_ids == "2"], strict=True))
        for each in (atoms, mutated)
    )
    toward = [old[name] - old["CB"] for name in ("CG2", "OG1")]
    expected = [old["HB"], *(old["CB"] + 1.09 * bond / np.linalg.norm(bond) for bond in toward)]
    np.testing.assert_allclose([new[f"HB{n}"] for n in (1, 2, 3)], expected, atol=1e-12)
    assert all((new[name] == old[name]).all() for name in ("N", "H", "CA", "HA", "CB", "C", "O"))


def test_what_cannot_be_mutated_says_why(md_program, tmp_path):
    sequence = {"wild": ["ACE", "GLY", "PRO", "ALA", "CYX", "CYX", "CLYS"]}
    run(
        tmp_path,
        md_program("tleap"),
        "-f",
        "-",
        text=(
            f"source leaprc.protein.ff15ipq\nx = sequence {{{' '.join(sequence['wild'])}}}\n"
            "saveamberparm x free.parm7 x.rst7\nbond x.5.SG x.6.SG\nsaveamberparm x x.parm7 x.rst7\nquit\n"
        ),
    )
    _, _, mutator = opened(tmp_path / "x.parm7", tmp_path / "x.rst7")
    causes = (
        "not an amino acid",
        "glycine",
        "proline",
        "alanine already",
        "disulfide",
        "disulfide",
        "no alanine at",
    )
    for residue, cause in enumerate(causes):
        with pytest.raises(Unmutable, match=cause):
            mutator.mutant(residue)
