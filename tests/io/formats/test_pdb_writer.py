"""residues.pdb as another library reads it."""

import MDAnalysis
import numpy as np
import pytest

from egr_fem import Atoms
from egr_fem.io.formats.pdb_writer import pdb_text


@pytest.mark.filterwarnings("ignore:::MDAnalysis")
def test_awkward_labels_and_large_numbers_keep_their_columns(tmp_path):
    atoms = Atoms(
        [[0, 0, 0], [1.5, -1234.5678, 0], [0, 0, 9], [5, 5, 5], [7, 5, 5]],
        np.zeros(5),
        np.ones(5),
        names=["CA", "HD21", "ZN", "CA", "Cl1"],
        residues=["ASN", "ASN", "ZN", "LIG", "LIG"],
        chains=["A", "A", "PROB", "A", "A"],
        residue_ids=["52A", "52A", "12345", "-3", "-3"],
    )
    values = np.array([-123.456, -123.456, 0.004, 7.25, 7.25])
    lines = list(pdb_text(atoms, values, 3, "VALUES"))
    (tmp_path / "a.pdb").write_bytes(b"".join(lines))
    sites = MDAnalysis.Universe(tmp_path / "a.pdb", to_guess=()).atoms
    assert sites.tempfactors == pytest.approx([-123.5, -123.5, 0, 7.25, 7.25])
    assert sites.chainIDs.tolist() == list("AABCC")
    assert sites.segids.tolist() == ["FST"] * 3 + ["SND"] * 2
    assert (sites.resids.tolist(), sites.icodes[0]) == ([52, 52, 2345, -3, -3], "A")
    np.testing.assert_allclose(sites.positions, atoms.positions, atol=0.005)
    # The first two columns of a name tell calcium from Cα, and chlorine from carbon.
    assert [line[12:14] for line in lines if line.startswith(b"ATOM")] == [b" C", b"HD", b"ZN", b" C", b"Cl"]
