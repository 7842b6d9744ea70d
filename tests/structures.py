"""Make small PDB files for the tests, from the example peptide KETAAAKFERQHM or with RDKit."""

import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from egr_fem import read_pqr
from egr_fem.io.molecule import MoleculeSettings, read_molecule

MESHES = Path(__file__).parents[1] / "meshes"


class Row(NamedTuple):
    """One atom of a PDB file. `str` gives its line."""

    name: str
    residue: str
    number: int | str
    position: tuple
    chain: str = "A"
    location: str = ""
    record: str = "ATOM"
    segment: str = ""
    element: str = ""
    charge: str = ""

    def __str__(self):
        name = self.name if len(self.name) == 4 else f" {self.name}"
        labels = f"{name:4}{self.location:1}{self.residue.rjust(3):4}{self.chain:1}{self.number:>4}"
        position = "".join(f"{value:8.3f}" for value in self.position)
        tail = f"{self.segment:4}{self.element:>2}{self.charge}"
        return f"{self.record:6}    1 {labels}    {position}  1.00 20.00      {tail}"


def rows_of(atoms):
    """Return a row for each of the `Atoms`."""
    columns = (atoms.names, atoms.residues, atoms.residue_ids.astype(int), map(tuple, atoms.positions))
    return [
        Row(str(name), str(residue), int(number), point)
        for name, residue, number, point in zip(*columns, strict=True)
    ]


def peptide(first, last):
    """Return the heavy atoms of some residues, with the next one's nitrogen as the last oxygen."""
    rows = [row for row in rows_of(read_pqr(MESHES / "peptide.pqr")) if row.name[0] != "H"]
    chosen = [row for row in rows if first <= row.number <= last]
    ends = [row.position for row in rows if (row.name, row.number) == ("N", last + 1)]
    return chosen + [chosen[-1]._replace(name="OXT", position=end) for end in ends]


@cache
def built(sequence, flavor=0):
    """Return the heavy atoms of a sequence from RDKit: flavor 2 is RNA, 6 DNA, and 7 has a 5′ phosphate."""
    from rdkit import Chem
    from rdkit.Chem import AllChem

    molecule = Chem.AddHs(Chem.MolFromSequence(sequence, flavor=flavor))
    AllChem.EmbedMolecule(molecule, randomSeed=3)
    AllChem.MMFFOptimizeMolecule(molecule)
    rows = []
    for atom, position in zip(molecule.GetAtoms(), molecule.GetConformer().GetPositions(), strict=True):
        if atom.GetAtomicNum() > 1:
            label = atom.GetPDBResidueInfo()
            names = (label.GetName().strip(), label.GetResidueName().strip())
            rows.append(Row(*names, label.GetResidueNumber(), tuple(position.round(3))))
    return sorted(rows, key=lambda row: row.number)


def changed(rows, at=None, shift=(0, 0, 0), **fields):
    """Return `rows` with other `fields` and a `shift`, throughout or in the residue numbered `at`."""
    return [
        row._replace(position=tuple(np.add(row.position, shift)), **fields)
        if at in (None, row.number)
        else row
        for row in rows
    ]


def renamed(rows, names, at=None):
    """Return `rows` with atoms renamed by the mapping `names`, throughout or in the residue numbered `at`."""
    return [
        row._replace(name=names.get(row.name, row.name)) if at in (None, row.number) else row for row in rows
    ]


def without(rows, *names, at=None):
    """Return `rows` without the atoms of these `names`, throughout or in the residue numbered `at`."""
    return [row for row in rows if row.name not in names or at not in (None, row.number)]


def prepare(rows, mol2=None, **options):
    """Return the molecule of a PDB file with these rows, and check that its PQR file has the same atoms."""
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "a.pdb")
        path.write_text("".join(f"{row}\n" for row in rows))
        if mol2 is not None:
            options["ligand"] = Path(scratch, "b.mol2")
            options["ligand"].write_text(mol2)
        molecule = read_molecule(path, MoleculeSettings(**options))
        path.write_bytes(molecule.pqr)
        for name, column in vars(read_pqr(path)).items():
            np.testing.assert_array_equal(column, getattr(molecule.atoms, name))
    return molecule


def charge(molecule, number=None):
    """Return the net charge of the molecule, or of its residue with this `number`, to two decimals."""
    atoms = molecule.atoms
    return round(atoms.charges[(atoms.residue_ids == str(number)) | (number is None)].sum(), 2)


def said(molecule):
    """Return all warnings about the molecule as one text."""
    return "\n".join(molecule.warnings)


def assert_same(one, other):
    """Assert that two molecules have the same positions, charges and radii, in any order."""
    tables = (np.column_stack([m.atoms.positions, m.atoms.charges, m.atoms.radii]) for m in (one, other))
    found, expected = (table[np.lexsort(table.T[::-1])] for table in tables)
    np.testing.assert_allclose(found, expected, atol=1e-6)
