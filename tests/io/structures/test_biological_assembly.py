"""Models that are the copies of a biological assembly, and models that are alternatives."""

import numpy as np
import pytest
from structures import Row, assert_same, changed, charge, peptide, prepare, said

from egr_fem import InputError, read_pqr
from egr_fem.io.molecule import MoleculeSettings, read_molecule
from egr_fem.io.structures.biological_assembly import holds_assembly

# A twofold axis runs along z, 2 Å beside the peptide, and a zinc lies on it.
_EDGE = np.array(max((row.position for row in peptide(1, 4)), key=lambda position: position[0]))
FIRST = changed(peptide(1, 4), shift=-_EDGE - (2, 0, 0))
SECOND = [row._replace(position=tuple(np.multiply(row.position, (-1, -1, 1)))) for row in FIRST]
ZINC = Row("ZN", "ZN", 90, (0, 0, 4), record="HETATM")


def written(path, *models, header=""):
    blocks = (
        f"MODEL {n:8}\n" + "".join(f"{row}\n" for row in rows) + "ENDMDL\n"
        for n, rows in enumerate(models, 1)
    )
    path.write_text(header + "".join(blocks) + "END\n")
    return path


def read(path, **options):
    return read_molecule(path, MoleculeSettings(**options))


@pytest.mark.parametrize(
    ("name", "header"),
    [("a.pdb1", ""), ("a.pdb12", ""), ("a-assembly1.pdb", ""), ("a.pdb", "REMARK 350 BIOMOLECULE: 1\n")],
)
def test_the_copies_of_an_assembly_are_one_molecule(name, header, tmp_path):
    path = written(tmp_path / name, FIRST, SECOND, header=header)
    found = read(path)
    assert_same(found, prepare(FIRST + changed(SECOND, chain="B")))
    assert "solved as one molecule" in said(found) and holds_assembly(path)
    (tmp_path / "kept.pqr").write_bytes(found.pqr)
    assert read_pqr(tmp_path / "kept.pqr").chains.tolist() == ["A"] * 64 + ["A-2"] * 64


def test_an_mmcif_assembly_is_one_molecule(tmp_path):
    keys = "label_atom_id label_comp_id label_asym_id label_seq_id Cartn_x Cartn_y Cartn_z pdbx_PDB_model_num"
    lines = ["data_a", "_pdbx_struct_assembly.id 1", "loop_", *(f"_atom_site.{key}" for key in keys.split())]
    for model, rows in enumerate((FIRST, SECOND), 1):
        lines += [
            f"{r.name} {r.residue} A {r.number} {' '.join(f'{x:.3f}' for x in r.position)} {model}"
            for r in rows
        ]
    (tmp_path / "a.cif").write_text("\n".join(lines))
    assert_same(read(tmp_path / "a.cif"), prepare(FIRST + changed(SECOND, chain="B")))


def test_copies_without_a_chain_get_one_each(tmp_path):
    found = read(written(tmp_path / "a.pdb1", changed(FIRST, chain=""), changed(SECOND, chain="")))
    assert found.atoms.chains.tolist() == ["A"] * 64 + ["B"] * 64


def test_an_ion_on_the_axis_counts_once_and_one_beside_it_twice(tmp_path):
    found = read(written(tmp_path / "a.pdb1", [*FIRST, ZINC], [*SECOND, ZINC]), keep_ions=True)
    assert charge(found) == 2 and "symmetry axis" in said(found)
    one, other = (changed([ZINC], shift=(x, 0, 0)) for x in (-2, 2))
    assert charge(read(written(tmp_path / "a.pdb1", FIRST + one, SECOND + other), keep_ions=True)) == 4


def test_one_copy_can_be_chosen(tmp_path):
    found = read(written(tmp_path / "a.pdb1", FIRST, SECOND), model=2)
    assert_same(found, prepare(SECOND))
    assert "only model 2 is solved" in said(found)


@pytest.mark.parametrize("shift", [0, 0.3, 1.5, 3])
def test_models_that_overlap_are_alternatives_whatever_the_file_declares(shift, tmp_path):
    path = written(tmp_path / "a.pdb1", FIRST, changed(FIRST, shift=(0, shift, 0)))
    with pytest.raises(InputError, match="2 models, 1 to 2: choose one"):
        read(path)
    assert not holds_assembly(path) and "assembly" not in said(read(path, model=2))


def test_separate_models_are_not_joined_unless_the_file_declares_an_assembly(tmp_path):
    path = written(tmp_path / "a.pdb", FIRST, SECOND)
    with pytest.raises(InputError, match=r"--model.* biological assembly.*\.pdb1"):
        read(path)
    assert not holds_assembly(path)
