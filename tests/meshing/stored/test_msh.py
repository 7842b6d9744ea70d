from mpi4py import MPI

import gmsh
import meshio
import numpy as np
import pytest
from dolfinx.io import XDMFFile
from exact import born_energy

import egr_fem
from egr_fem import Atoms, InputError, Medium
from egr_fem.api import write_mesh

PAIR = Atoms([[0, 0, 0], [2, 0.5, 0]], [1, -0.5], [2, 1.5])
ION = Atoms([[0, 0, 0]], [1], [2])


def users_mesh(path, groups=((7, ""), (3, "")), order=2, joined=True):
    """Mesh a ball of 2 Å in one of 10 Å as a user would, with these tags and names."""
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    outer = occ.addSphere(0, 0, 0, 10)
    inner = occ.addSphere(0, 0, 0, 2)
    if joined:
        occ.fragment([(3, outer)], [(3, inner)])
    occ.synchronize()
    volumes = sorted((tag for _, tag in gmsh.model.getEntities(3)), key=lambda tag: occ.getMass(3, tag))
    for volume, (tag, name) in zip(volumes, groups, strict=False):
        gmsh.model.addPhysicalGroup(3, [volume], tag, name)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 18)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 4)
    gmsh.model.mesh.generate(3)
    gmsh.model.mesh.setOrder(order)
    gmsh.write(str(path))
    gmsh.finalize()
    return path


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["pair.msh", "pair.xdmf"])
def test_a_stored_mesh_gives_the_same_result(shared_path, name):
    medium = Medium(salt=0.1, stern=1.0)
    report = write_mesh(PAIR, shared_path / name, medium, h=1.0)
    made = egr_fem.solve(PAIR, medium, h=1.0)
    read = egr_fem.solve(PAIR, medium, mesh=shared_path / name)
    assert read.solvation_energy == pytest.approx(made.solvation_energy, rel=1e-8)
    assert (read.mesh.cells, read.mesh.facets) == (report.cells, report.facets)
    assert MPI.COMM_WORLD.allreduce(len(read.stern.areas) - len(made.stern.areas)) == 0


def test_another_reader_finds_the_named_regions(tmp_path):
    report = write_mesh(PAIR, tmp_path / "pair.msh", h=1.0)
    mesh = meshio.read(tmp_path / "pair.msh")
    assert mesh.field_data.keys() == {"solute", "solvent"}
    cells = mesh.cells_dict["tetra10"]
    assert len(cells) == report.cells
    ends = mesh.points[cells[:, [1, 3]]]
    assert (
        np.linalg.norm(mesh.points[cells[:, 8]] - ends.mean(1), axis=1)
        < np.linalg.norm(np.diff(ends, axis=1), axis=2).ravel() / 2
    ).all()


@pytest.mark.parametrize("groups", [((7, ""), (3, "")), ((2, ""), (1, "")), ((5, "Solute"), (6, "solvent"))])
def test_a_users_mesh_gives_the_born_energy(tmp_path, groups):
    medium = Medium(salt=0.15)
    result = egr_fem.solve(ION, medium, mesh=users_mesh(tmp_path / "ball.msh", groups))
    assert result.solvation_energy == pytest.approx(born_energy(1, 2, medium), rel=1e-3)


def test_meshes_that_do_not_suit_are_refused(tmp_path):
    path = users_mesh(tmp_path / "ball.msh")
    with pytest.raises(InputError, match="not this molecule's.*atom 1"):
        egr_fem.solve(Atoms([[3, 0, 0]], [1], [2]), mesh=path)
    with pytest.raises(InputError, match="no Stern layer"):
        egr_fem.solve(ION, Medium(stern=2), mesh=path)
    with pytest.raises(InputError, match="surface, probe and radii"):
        egr_fem.solve(Atoms([[0, 0, 0]], [1], [1]), mesh=path, forces=True)
    with pytest.raises(InputError, match="no facet between"):
        egr_fem.solve(ION, mesh=users_mesh(tmp_path / "loose.msh", joined=False))
    with pytest.raises(InputError, match="order 1, or all of order 2"):
        egr_fem.solve(ION, mesh=users_mesh(tmp_path / "cubic.msh", order=3))
    with pytest.raises(InputError, match="physical"):
        egr_fem.solve(ION, mesh=users_mesh(tmp_path / "untagged.msh", groups=()))


def test_a_coarse_mesh_over_a_shallow_charge_is_warned_of(tmp_path):
    result = egr_fem.solve(Atoms([[1.8, 0, 0]], [1], [0]), mesh=users_mesh(tmp_path / "ball.msh"))
    assert any("shallow charge of atom 1" in warning for warning in result.warnings)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("script.msh", "Point(1) = {0, 0, 0};", "not a gmsh mesh"),
        ("cut.msh", "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 4", "cannot read"),
        ("cut.xdmf", "<Xdmf><Domain>", "cannot read"),
        ("empty.xdmf", "<Xdmf><Domain/></Xdmf>", "no tetrahedra"),
        ("other.vtk", "", "must end in"),
    ],
)
def test_broken_files_are_refused_on_every_rank(shared_path, name, text, cause):
    if MPI.COMM_WORLD.rank == 0:
        (shared_path / name).write_text(text)
    with pytest.raises(InputError, match=cause):
        egr_fem.solve(ION, mesh=shared_path / name)


def test_a_failed_mesh_leaves_the_earlier_file(tmp_path):
    (path := tmp_path / "kept.msh").write_text("earlier")
    with pytest.raises(InputError, match="outside"):
        write_mesh(ION + Atoms([[9, 0, 0]], [1], [0]), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_gmsh_opens_our_file_and_its_copy_still_serves(tmp_path):
    report = write_mesh(PAIR, tmp_path / "pair.msh", h=1.2)
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open(str(tmp_path / "pair.msh"))
    cells = len(gmsh.model.mesh.getElements(3)[1][0])
    gmsh.write(str(tmp_path / "copy.msh"))
    gmsh.finalize()
    ours = egr_fem.solve(PAIR, mesh=tmp_path / "pair.msh")
    copy = egr_fem.solve(PAIR, mesh=tmp_path / "copy.msh", forces=True)
    assert cells == report.cells
    assert copy.solvation_energy == pytest.approx(ours.solvation_energy, rel=1e-6)


def test_dolfinx_opens_our_xdmf_file(tmp_path):
    report = write_mesh(PAIR, tmp_path / "pair.xdmf", h=1.2)
    with XDMFFile(MPI.COMM_SELF, tmp_path / "pair.xdmf", "r") as file:
        tags = file.read_meshtags(file.read_mesh(), "regions")
    assert len(tags.values) == report.cells


@pytest.mark.parametrize("name", ["ion.msh", "ion.xdmf"])
def test_a_damaged_or_later_plan_is_refused_and_that_of_other_cells_ignored(tmp_path, name):
    path = tmp_path / name
    write_mesh(ION, path, h=1.5)
    content = path.read_bytes()

    def solve_with(old, new):
        path.write_bytes(content.replace(old, new))
        return egr_fem.solve(Atoms([[0, 0, 0]], [1], [1]), mesh=path)

    with pytest.raises(InputError, match="cannot read what the mesh .* was made for"):
        solve_with(b'"far_radius"', b'"radius"')
    with pytest.raises(InputError, match="needs a later egr-fem"):
        solve_with(b'"format_version": ', b'"format_version": 9')
    assert solve_with(b'"cells": ', b'"cells": 9').settings.mesh.surface is None


def test_a_users_mesh_of_the_atoms_surface_gives_forces_and_its_own_h(tmp_path):
    result = egr_fem.solve(ION, mesh=users_mesh(tmp_path / "ball.msh"), forces=True)
    edges = np.linalg.norm(result.corners - np.roll(result.corners, 1, axis=1), axis=2)
    assert result.settings.mesh.h == pytest.approx(edges.mean(), rel=0.01)
    assert np.abs(result.forces.total).max() < 0.01 * abs(result.solvation_energy)
