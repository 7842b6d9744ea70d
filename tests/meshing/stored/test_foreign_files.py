"""Mesh files as other programs write them, and under odd names."""

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from dolfinx.io import XDMFFile

import egr_fem
from egr_fem import Atoms, InputError
from egr_fem.api import write_mesh
from egr_fem.runtime.collective import from_root

WORLD = MPI.COMM_WORLD
ION = Atoms([[0, 0, 0]], [1], [2])


@pytest.fixture(scope="module")
def solved():
    return egr_fem.solve(ION, h=1.2, volume=True, comm=MPI.COMM_SELF)


def gives_the_same(path, solved):
    return egr_fem.solve(ION, mesh=path).solvation_energy == pytest.approx(solved.solvation_energy, rel=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("options", [{}, {"compression": None}, {"data_format": "XML"}], ids=str)
def test_meshios_files_with_an_unused_node_and_further_data(solved, shared_path, options):
    volume = solved.volume
    data = {"quality": [np.linspace(0, 1, len(volume.cells))], "regions": [volume.regions]}
    mesh = meshio.Mesh(
        np.vstack([np.ones(3), volume.points]), [("tetra10", volume.cells + 1)], cell_data=data
    )
    from_root(WORLD, lambda: mesh.write(shared_path / "ion.xdmf", **options))
    assert gives_the_same(shared_path / "ion.xdmf", solved)


def test_dolfinxs_text_encoding(solved, tmp_path):
    data = egr_fem.molecular_mesh(ION, h=1.2)
    with XDMFFile(WORLD, tmp_path / "ion.xdmf", "w", XDMFFile.Encoding.ASCII) as file:
        file.write_mesh(data.mesh)
        file.write_meshtags(data.cell_tags, data.mesh.geometry)
    assert gives_the_same(tmp_path / "ion.xdmf", solved)


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["ION.MSH", "ION.XDMF", "at 12:30.xdmf"])
def test_odd_names_are_written_and_read(solved, shared_path, name):
    write_mesh(ION, shared_path / name, h=1.2)
    assert gives_the_same(shared_path / name, solved)


def test_a_script_beside_a_mesh_is_not_run(solved, tmp_path):
    write_mesh(ION, tmp_path / "ion.msh", h=1.2)
    (tmp_path / "ion.msh.opt").write_text(f'Printf("x") > "{tmp_path / "trace"}";\n')
    assert gives_the_same(tmp_path / "ion.msh", solved)
    assert not (tmp_path / "trace").exists()


@pytest.mark.parametrize(
    ("shift", "tag", "cause"), [(1, 1, "nodes that it does not have"), (0, 7, "must be tagged")]
)
def test_a_broken_file_is_refused(tmp_path, shift, tag, cause):
    mesh = meshio.Mesh(np.eye(4, 3), [("tetra", [np.arange(4) + shift])], cell_data={"regions": [[tag]]})
    mesh.write(tmp_path / "one.xdmf")
    with pytest.raises(InputError, match=cause):
        egr_fem.solve(ION, mesh=tmp_path / "one.xdmf")
