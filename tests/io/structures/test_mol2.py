"""MOL2 files as molecules: their elements, their formal charges, and doubts about their partial charges."""

import os
import re
import subprocess
from functools import cache

import numpy as np
import pytest
from MDAnalysisTests import datafiles
from rdkit import Chem
from rdkit.Chem import AllChem
from structures import charge, said

from egr_fem import InputError, read, read_pqr
from egr_fem.io.molecule import MoleculeSettings, read_molecule, read_partners
from egr_fem.io.structures.ligand import read_ligand
from egr_fem.io.structures.notes import Notes

CAFFEINE = "Cn1cnc2c1c(=O)n(C)c(=O)n2C"
IMIDAZOLIUM = "c1c[nH+]c[nH]1"
MOLECULES = [
    *(CAFFEINE, IMIDAZOLIUM, "c1c[n-]cn1", "Cc1nnn[n-]1", "c1cc[nH+]cc1", "c1cc[nH]c1Cl", "O=c1cccc[nH]1"),
    *("C[n+]1cccc(c1)C(N)=O", "C[n+]1ccsc1", "c1ccn2cccc2c1", "O=C1C=CC(=O)C=C1", "[O-]c1ccc(N)cc1"),
    *("CS(C)=O", "C[S+](C)C", "CS(=O)(=O)[O-]", "CS(=O)(=O)N", "CS(=O)(=O)[NH-]", "COP(=O)([O-])[O-]"),
    *("CC(=O)[O-]", "CC(=O)O", "CC(=O)NC[NH3+]", "CC(=[NH2+])N", "[NH3+]CC(=O)[O-]", "CC(=O)N[O-]"),
    *("C[N+](=O)[O-]", "[O-][n+]1cc[n+]([O-])cc1", "CN=[N+]=[N-]", "C[N+]#[C-]", "BrCC#N"),
]


@cache
def embedded(smiles):
    molecule = Chem.AddHs(Chem.MolFromSmiles(smiles))
    AllChem.EmbedMolecule(molecule, randomSeed=1)
    return molecule


def mol2_text(molecule, bonds="aromatic", charges=None, types=None, names=None):
    """Write a molecule of RDKit with aromatic bonds, with a Kekulé structure, or with single bonds only."""
    molecule = Chem.Mol(molecule)
    if bonds == "kekule":
        Chem.Kekulize(molecule, clearAromaticFlags=True)
    lines = ["@<TRIPOS>MOLECULE", "x", f"{molecule.GetNumAtoms()} {molecule.GetNumBonds()}", "@<TRIPOS>ATOM"]
    for index, (x, y, z) in enumerate(molecule.GetConformer().GetPositions()):
        atom = molecule.GetAtomWithIdx(index)
        kind = atom.GetSymbol()
        if kind in ("C", "N", "O"):
            kind += ".ar" if atom.GetIsAromatic() else "." + (str(atom.GetHybridization())[2:] or "1")
        kind = (types or {}).get(index, kind)
        name = (names or {}).get(index, f"{atom.GetSymbol()}{index + 1}")
        partial = 0 if charges is None else charges[index]
        lines.append(f"{index + 1} {name} {x:.4f} {y:.4f} {z:.4f} {kind} 1 LIG1 {partial:.4f}")
    lines.append("@<TRIPOS>BOND")
    for serial, bond in enumerate(molecule.GetBonds(), 1):
        kind = "1" if bonds == "single" else {1: "1", 1.5: "ar", 2: "2", 3: "3"}[bond.GetBondTypeAsDouble()]
        lines.append(f"{serial} {bond.GetBeginAtomIdx() + 1} {bond.GetEndAtomIdx() + 1} {kind}")
    return "\n".join(lines) + "\n"


def gasteiger(molecule, as_neutral=False):
    """Return RDKit's charges, or those that a program gives if it overlooks the formal charges."""
    molecule = Chem.Mol(molecule)
    for atom in molecule.GetAtoms() if as_neutral else ():
        atom.SetFormalCharge(0)
    AllChem.ComputeGasteigerCharges(molecule)
    return [atom.GetDoubleProp("_GasteigerCharge") for atom in molecule.GetAtoms()]


@pytest.fixture
def molecule_of(tmp_path):
    def molecule_of(text, **options):
        (tmp_path / "a.mol2").write_text(text)
        return read_molecule(tmp_path / "a.mol2", MoleculeSettings(**options))

    return molecule_of


@pytest.mark.parametrize("smiles", MOLECULES)
def test_the_net_charge_follows_from_the_atoms_however_the_bonds_are_written(smiles, molecule_of):
    source = embedded(smiles)
    expected = Chem.GetFormalCharge(source)
    for bonds in ("aromatic", "kekule", "single"):
        found = molecule_of(mol2_text(source, bonds))
        assert charge(found) == expected and f"add up to {expected};" in said(found)
        assert molecule_of(mol2_text(source, bonds, gasteiger(source))).warnings == ()


def test_aromatic_bonds_tell_a_dication_from_its_reduced_form(molecule_of):
    for smiles, expected in (("C[n+]1cc[n+](C)cc1", 2), ("CN1C=CN(C)C=C1", 0)):
        assert charge(molecule_of(mol2_text(embedded(smiles)))) == expected


def test_a_formal_charge_that_open_babel_states_is_used(molecule_of):
    text = mol2_text(embedded("[CH+]1C=CC=CC=C1"))
    with pytest.raises(InputError, match="no bond orders fit"):
        molecule_of(text)
    assert charge(molecule_of(text + "@<TRIPOS>UNITY_ATOM_ATTR\n1 1\ncharge 1\n")) == 1


@pytest.mark.parametrize(
    "smiles", [IMIDAZOLIUM, "c1c[nH+][nH]c1", "Cc1nnn[n-]1", "CC(=O)[O-]", "NC(N)=[NH2+]"]
)
def test_computed_charges_have_the_symmetry_of_the_molecule(smiles, molecule_of):
    source = embedded(smiles)
    skeleton = Chem.RWMol(source)
    for bond in skeleton.GetBonds():
        bond.SetBondType(Chem.BondType.SINGLE)
    for atom in skeleton.GetAtoms():
        atom.SetFormalCharge(0)
    classes = np.array(Chem.CanonicalRankAtoms(skeleton, breakTies=False))
    # The types are bare elements, so that SYBYL's must be derived too.
    types = {atom.GetIdx(): atom.GetSymbol().lower() for atom in source.GetAtoms()}
    charges = molecule_of(mol2_text(source, "single", types=types)).atoms.charges
    assert len(set(classes)) < len(classes)
    assert max(np.ptp(charges[classes == each]) for each in classes) < 1e-9


@pytest.mark.parametrize(
    ("smiles", "warning"),
    [
        ("C[NH3+]", "add up to 0, but its atom types and bonds give it a charge of 1 (N2 +1)"),
        ("CC(=O)[O-]", "give it a charge of -1"),
        (IMIDAZOLIUM, "give it a charge of 1"),
        ("[NH3+]CC(=O)[O-]", "treat the carboxylate at C3 as neutral"),
    ],
)
def test_charges_that_contradict_the_types_are_solved_with_a_warning(smiles, warning, molecule_of):
    charges = gasteiger(embedded(smiles), as_neutral=True)
    found = molecule_of(mol2_text(embedded(smiles), charges=charges))
    assert warning in said(found)
    assert found.atoms.charges == pytest.approx(charges, abs=1e-4)


def test_formal_charges_in_place_of_partial_ones_are_doubted(molecule_of):
    source = embedded("C[NH3+]")
    formal = [atom.GetFormalCharge() for atom in source.GetAtoms()]
    assert "only formal charges" in said(molecule_of(mol2_text(source, charges=formal)))


@pytest.mark.parametrize("smiles", ["Oc1ccccc1", "CC(C)O"])
def test_a_molecule_with_only_its_polar_hydrogens_is_doubted_or_refused(smiles, molecule_of):
    polar = Chem.AddHs(
        Chem.RemoveHs(embedded(smiles)),
        addCoords=True,
        onlyOnAtoms=[smiles.replace("(", "").replace(")", "").index("O")],
    )
    charges = [0.3, -0.3] + [0] * (polar.GetNumAtoms() - 2)
    assert "seems to lack hydrogens" in said(molecule_of(mol2_text(polar, charges=charges)))
    with pytest.raises(InputError, match="hydrogens missing"):
        molecule_of(mol2_text(polar))


@pytest.mark.parametrize(
    ("smiles", "kind", "name"),
    [
        *(
            ("CC", kind, "CA")
            for kind in ("2C", "XC", "CA", "ca", "Ca", "Cg", "CL", "6N", "CG331", "opls_135")
        ),
        *(("OC", kind, "OS") for kind in ("Os", "os", "OS", "Y1", "DU")),
        *(("NC", kind, "NA") for kind in ("na", "NA", "N*", "Ng")),
        *(("ClC", kind, "C9") for kind in ("Cl", "cl", "CL", "CLGA1")),
        *(("S(C)(C)=O", kind, "S1") for kind in ("S.o", "S.O", "s4", "Sm")),
        ("BrC", "br", "BR1"),
        ("B(O)(O)C", "B", "B1"),
        ("P(C)(C)C", "pb", "PB"),
        ("[SeH]C", "SH", "Se1"),
        ("[Ca+2]", "C0", "CA"),
        ("[Ca+2]", "CA", "CA"),
        ("[Na+]", "SOD", "SOD"),
        ("[Zn+2]", "M1", "ZN"),
        ("[Zn+2]", "Zn2+", "X"),
    ],
)
def test_the_types_of_each_force_field_tell_the_element(smiles, kind, name, tmp_path):
    source = embedded(smiles)
    path = tmp_path / "a.mol2"
    path.write_text(mol2_text(source, charges=[0.1] * source.GetNumAtoms(), types={0: kind}, names={0: name}))
    assert read_ligand(path, Notes()).elements == [atom.GetSymbol().upper() for atom in source.GetAtoms()]


@pytest.mark.parametrize("types", ["gaff2", "amber", "sybyl"])
def test_antechambers_files_without_charges_get_the_right_net_charge(types, md_program, tmp_path):
    program = md_program("antechamber")
    source = embedded("CS(=O)Cc1c[nH+]c[nH]1")
    Chem.MolToMolFile(source, str(tmp_path / "a.mol"))
    command = [program, *f"-i a.mol -fi mdl -o a.mol2 -fo mol2 -at {types} -nc 1 -dr no".split()]
    environment = os.environ | {"AMBERHOME": str(program.parents[1])}
    subprocess.run(command, cwd=tmp_path, env=environment, check=True, capture_output=True)
    found = read_ligand(tmp_path / "a.mol2", Notes())
    assert found.elements == [atom.GetSymbol().upper() for atom in source.GetAtoms()]
    assert found.atoms.charges.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("library", "sequence", "expected"),
    [
        ("protein.ff14SB", "NLYS ASP ILE HIP TRP MET CGLU", 0),
        ("protein.ff19SB", "ACE ARG THR HID NME", 1),
        ("DNA.OL15", "DG5 DA DT3", -2),
        ("GLYCAM_06j-1", "ROH 4YB 0SA", -1),
    ],
)
def test_tleaps_files_are_read_without_a_false_alarm(library, sequence, expected, md_program, tmp_path):
    program = md_program("tleap")
    script = (
        f"source leaprc.{library}\nx = sequence {{{sequence}}}\nsavemol2 x a.mol2 1\nsavepdb x a.pdb\nquit\n"
    )
    (tmp_path / "in").write_text(script)
    environment = os.environ | {"AMBERHOME": str(program.parents[1])}
    subprocess.run([program, "-f", "in"], cwd=tmp_path, env=environment, check=True, capture_output=True)
    notes = Notes()
    found = read_ligand(tmp_path / "a.mol2", notes)
    # The name of each of these atoms starts with its element.
    assert found.elements == [name[0] for name in found.atoms.names]
    assert (found.atoms.charges.sum(), notes.warnings()) == (pytest.approx(expected, abs=0.01), [])


@pytest.mark.parametrize("name", ["mol2_molecule", "mol2_zinc", "mol2_ligand", "mol2_sodium_ion"])
def test_files_of_other_programs_are_read_as_mdanalysis_reads_them(name):
    import MDAnalysis

    path = getattr(datafiles, name)
    expected = MDAnalysis.Universe(path).atoms
    found = read(path)
    assert found.positions == pytest.approx(expected.positions, abs=1e-4)
    assert found.charges == pytest.approx(expected.charges, abs=1e-6)


@pytest.mark.parametrize("stray", ["  r\x05\x01", " Ü\n\x01", "7 \x01"])
def test_the_stray_bytes_that_tleap_writes_after_a_long_residue_name_are_ignored(stray, molecule_of):
    clean = mol2_text(embedded("CO"), charges=gasteiger(embedded("CO")))
    found = molecule_of(re.sub(r"LIG1 (\S+)", rf"NLYS{stray}  \1 ****", clean)).atoms
    assert found.charges.tolist() == molecule_of(clean).atoms.charges.tolist()
    assert set(found.residues) == {"NLYS"}


def test_model_chooses_among_several_molecules(molecule_of):
    text = "".join(mol2_text(embedded(smiles)) for smiles in ("C[NH3+]", "CC(=O)[O-]"))
    assert [charge(molecule_of(text, model=model)) for model in (1, 2)] == [1, -1]
    with pytest.raises(InputError, match="2 models.* --model"):
        molecule_of(text)


def test_a_mol2_file_is_a_binding_partner_and_keeps_its_pqr_file(tmp_path):
    (tmp_path / "a.mol2").write_text(mol2_text(embedded(CAFFEINE)))
    first, _ = read_partners([tmp_path / "a.mol2"] * 2, MoleculeSettings())
    (tmp_path / "kept.pqr").write_bytes(first.pqr)
    kept = read_pqr(tmp_path / "kept.pqr")
    for name in ("positions", "charges", "radii"):
        assert getattr(kept, name) == pytest.approx(getattr(first.atoms, name), abs=1e-6)


def test_a_polymer_keeps_the_residue_numbers_in_its_names():
    atoms = read(datafiles.mol2_ligand)
    assert (atoms.residues[0], atoms.residue_ids[0]) == ("VAL", "395")


def test_a_molecule_without_a_geometry_is_refused(molecule_of):
    source = Chem.Mol(embedded("CO"))
    source.GetConformer().SetPositions(np.zeros((6, 3)))
    with pytest.raises(InputError, match="in one place"):
        molecule_of(mol2_text(source))
