"""Build the example molecules in this folder from their sequences.

    python meshes/make_molecules.py [FOLDER]

RDKit gives each a conformation from a fixed seed, and pdb2pqr adds hydrogens with AMBER's charges and
radii. peptide.pqr is the 13-residue C-peptide of ribonuclease A, set as an α-helix. AMBER has no free amino
acids, so those are residues as they stand in a chain: each is cut from between two glycines, and has an
integer charge. Another version of RDKit may give other, equally valid, conformations.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from rdkit import Chem
from rdkit.Chem import AllChem, rdMolTransforms

from egr_fem import read_pqr
from egr_fem.io.options import MoleculeSettings
from egr_fem.io.structures.structure import parameterize

PEPTIDE = "KETAAAKFERQHM"
AMINO_ACIDS = {"TYR": "Y", "ASN": "N", "ASP": "D", "ARG": "R", "LYS": "K", "GLU2": "EE"}
HELIX = {"phi": -60.0, "psi": -45.0, "omega": 180.0}
SEED = 7


def backbone_torsions(molecule):
    """Yield the four atoms and the helical angle of each backbone torsion."""
    index = {}
    for atom in molecule.GetAtoms():
        if label := atom.GetPDBResidueInfo():
            index[label.GetResidueNumber(), label.GetName().strip()] = atom.GetIdx()
    chain = [index[n, name] for n in range(1, max(index)[0] + 1) for name in ("N", "CA", "C")]
    for start in range(len(chain) - 3):
        yield chain[start : start + 4], HELIX[("psi", "omega", "phi")[start % 3]]


def conformation(sequence, helical):
    """Return the heavy atoms of a relaxed conformation, centred on the origin, as PDB text."""
    molecule = Chem.AddHs(Chem.MolFromSequence(sequence))
    if AllChem.EmbedMolecule(molecule, randomSeed=SEED, useRandomCoords=helical) < 0:
        raise RuntimeError(f"RDKit found no conformation of {sequence}")
    torsions = list(backbone_torsions(molecule)) if helical else []
    for atoms, angle in torsions:
        rdMolTransforms.SetDihedralDeg(molecule.GetConformer(), *atoms, angle)
    field = AllChem.MMFFGetMoleculeForceField(molecule, AllChem.MMFFGetMoleculeProperties(molecule))
    for atoms, angle in torsions:
        field.MMFFAddTorsionConstraint(*atoms, False, angle - 5, angle + 5, 10.0)
    field.Minimize(maxIts=5000)
    heavy = Chem.RemoveHs(molecule)
    positions = heavy.GetConformer().GetPositions()
    heavy.GetConformer().SetPositions(np.ascontiguousarray(positions - positions.mean(axis=0)))
    return Chem.MolToPDBBlock(heavy)


def atom_records(sequence, helical):
    """Return the PQR records of a chain with charged ends."""
    with tempfile.TemporaryDirectory() as scratch:
        structure = Path(scratch, "structure.pdb")
        structure.write_text(conformation(sequence, helical))
        made = parameterize(structure, MoleculeSettings())
    if made.warnings:
        raise RuntimeError("; ".join(made.warnings))
    return [line for line in made.pqr.decode().splitlines() if line.startswith("ATOM")]


def residue_records(sequence):
    """Return the PQR records of residues without the glycines that flanked them."""
    return [line for line in atom_records(f"G{sequence}G", helical=False) if line[17:20] != "GLY"]


def write(path, sequence, records):
    path.parent.mkdir(parents=True, exist_ok=True)
    remark = f"REMARK   1 Sequence {sequence} with AMBER charges and radii, from make_molecules.py"
    path.write_text("\n".join([remark, *records, "END\n"]))
    atoms = read_pqr(path)
    print(f"{path}: {len(atoms)} atoms, net charge {round(atoms.charges.sum(), 4) + 0:+g}")


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent
    for name, letters in AMINO_ACIDS.items():
        write(folder / "amino_acids" / f"{name}.pqr", letters, residue_records(letters))
    write(folder / "peptide.pqr", PEPTIDE, atom_records(PEPTIDE, helical=True))
