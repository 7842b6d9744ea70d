"""Saved results: what independent readers find in the files, and what `load` gives back."""

import csv
import json
from dataclasses import fields, is_dataclass, replace

from mpi4py import MPI

import gridData
import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from egr_fem import Atoms, Binding, InputError, load, save
from egr_fem.io.results.dx import dx_text
from egr_fem.io.results.store import file_names
from egr_fem.io.results.tables import read_table, table_text
from egr_fem.model.result import GridField

WORLD = MPI.COMM_WORLD


def assert_same(actual, expected, name="result"):
    if is_dataclass(expected):
        for field in fields(expected):
            assert_same(getattr(actual, field.name), getattr(expected, field.name), f"{name}.{field.name}")
    elif name.endswith("grid.potential"):
        np.testing.assert_allclose(actual, expected, rtol=2e-7)
    else:
        np.testing.assert_equal(actual, expected, err_msg=name)


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def vectors(rows, prefix=""):
    return np.column_stack([rows[prefix + axis] for axis in "xyz"])


@pytest.fixture(scope="module")
def saved(make_result, tmp_path_factory):
    result = make_result()
    folder = tmp_path_factory.mktemp("saved")
    save(result, folder)
    return result, folder


@pytest.mark.parametrize("full", [False, True])
def test_load_returns_what_was_saved(make_result, tmp_path, full):
    result = make_result(full=full)
    save(result, str(tmp_path / "new" / "folder"), report=False)
    assert_same(load(tmp_path / "new" / "folder"), result)


def test_tables_hold_every_digit(saved):
    result, folder = saved
    surface, atoms, points = (table(folder / f"{name}.csv") for name in ("surface", "atoms", "points"))
    field = result.field
    forces = result.forces
    for rows, expected in (
        (surface, {"": field.points, "normal_": field.normals, "area": field.areas}),
        (surface, {"grad_solvent_": field.grad_solvent, "grad_solute_": field.grad_solute}),
        (surface, {n: getattr(field, n) for n in ("potential", "dielectric_pressure", "ionic_pressure")}),
        (atoms, {"": result.atoms.positions, "charge": result.atoms.charges, "radius": result.atoms.radii}),
        (atoms, {"force_": forces.total} | {f"{name}_": part for name, part in vars(forces).items()}),
        (points, {"": result.points.points, "potential": result.points.potential}),
        (points, {"grad_": result.points.gradient}),
    ):
        for name, values in expected.items():
            np.testing.assert_array_equal(vectors(rows, name) if values.ndim == 2 else rows[name], values)


def test_meshio_reads_a_closed_surface_with_its_field(saved):
    result, folder = saved
    mesh = meshio.read(folder / "surface.vtu")
    triangles = mesh.cells_dict["triangle"]
    assert len(mesh.points) - len(triangles) / 2 == 2  # Euler's formula: the corners were joined
    np.testing.assert_array_equal(mesh.points[triangles], result.corners)
    np.testing.assert_array_equal(mesh.cell_data["grad_solvent"][0], result.field.grad_solvent)
    stern = meshio.read(folder / "stern.vtu")
    np.testing.assert_array_equal(stern.cell_data["ionic_pressure"][0], result.stern.ionic_pressure)


@pytest.mark.parametrize(("nodes", "kind"), [(4, "tetra"), (10, "tetra10")])
def test_meshio_reads_the_volume(make_result, tmp_path, nodes, kind):
    result = make_result()
    volume = replace(result.volume, cells=np.random.default_rng(0).integers(24, size=(6, nodes)))
    save(replace(result, volume=volume), tmp_path, report=False)
    mesh = meshio.read(tmp_path / "volume.vtu")
    np.testing.assert_array_equal(mesh.cells_dict[kind], volume.cells)
    np.testing.assert_array_equal(mesh.point_data["potential"], mesh.points[:, 1])
    np.testing.assert_array_equal(mesh.cell_data["region"][0], volume.regions)


def test_the_dx_grid_is_in_thermal_units(saved):
    result, folder = saved
    grid = gridData.Grid(str(folder / "potential.dx"))
    kt = 8.314462618 * 310 / 4184
    np.testing.assert_allclose(grid.grid * kt, result.grid.potential, rtol=2e-7)
    np.testing.assert_allclose([grid.origin, grid.delta], [result.grid.origin, [0.5] * 3], atol=1e-12)


def test_the_summary_counts_and_sums(saved):
    result, folder = saved
    summary = json.loads((folder / "summary.json").read_text())
    forces = result.forces.total
    arms = result.atoms.positions - result.atoms.positions.mean(axis=0)
    assert (summary["atoms"], summary["net_charge"], summary["facets"]) == (3, 1, 2 * 200 - 4)
    assert summary["fits"] == {"grown": 7, "dropped": 3}
    assert summary["area"] == pytest.approx(4 * np.pi * 25, rel=0.05)
    assert summary["net_force"] == pytest.approx(sum(forces))
    assert summary["net_torque"] == pytest.approx(sum(map(np.cross, arms, forces)))
    planned = file_names(["stern", "points", "volume", "grid"], binding=False, report=True)
    assert sorted(summary["files"]) == sorted(path.name for path in folder.iterdir()) == sorted(planned)


def test_a_binding_has_its_parts_and_the_force_on_each_partner(make_result, tmp_path):
    first = make_result(seed=1)
    second = make_result(seed=2)
    binding = Binding(make_result(atoms=first.atoms + second.atoms), first, second)
    save(binding, tmp_path)
    assert_same(load(tmp_path), binding)
    assert_same(load(tmp_path / "second"), second)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["binding_energy"] == binding.energy
    forces = binding.complex.forces
    assert summary["second"]["net_force"] == pytest.approx(sum(sum(vars(forces).values())[3:]))
    assert summary["first"]["force_parts"]["ionic"]["net_force"] == pytest.approx(sum(forces.ionic[:3]))
    planned = file_names(["stern", "points", "volume", "grid"], binding=True, report=True)
    assert sorted(summary["files"]) == sorted(planned)


def test_names_stay_text_and_keep_the_columns_in_place(make_result, tmp_path):
    names = ["=1+1", "+A", "-A1", "@SUM(A1)", "a,b", "#1", 'H2"', "1E5", "007", "'x", "Å;\n%41", "\t=1"]
    positions = np.arange(36.0).reshape(12, 3)
    save(make_result(atoms=Atoms(positions, np.ones(12), np.ones(12), names=names)), tmp_path, report=False)
    with open(tmp_path / "atoms.csv", encoding="utf-8") as file:
        cells = [row["name"] for row in csv.DictReader(file)]
    assert not any(cell[0] in "=+-@\t" or cell[0].isdigit() for cell in cells)
    np.testing.assert_array_equal(vectors(table(tmp_path / "atoms.csv")), positions)
    assert load(tmp_path).atoms.names.tolist() == names


@given(st.lists(st.tuples(st.text(st.characters(codec="utf-8")), st.floats(allow_infinity=False))))
def test_any_table_reads_back(tmp_path_factory, rows):
    labels = np.array([r[0] for r in rows], dtype=str)
    numbers = np.array([r[1] for r in rows])
    path = tmp_path_factory.getbasetemp() / "table.csv"
    path.write_bytes(b"".join(table_text({"value": numbers}, {"label": labels})))
    back = read_table(path, ("label",))
    assert back["label"].tolist() == labels.tolist()
    np.testing.assert_array_equal(back["value"], numbers)


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("summary.json", lambda text: text.replace('"format_version": ', '"format_version": 9'), "later"),
        ("summary.json", lambda text: text[:100], "damaged"),
        ("atoms.csv", lambda text: text[: text.rindex("\n", 0, -1) + 1], "damaged"),
        ("surface.vtu", lambda text: text[:5000], "damaged"),
        ("potential.dx", lambda text: text[:600], "damaged"),
    ],
)
def test_damaged_results_are_refused(make_result, tmp_path, name, change, cause):
    save(make_result(), tmp_path, report=False)
    (tmp_path / name).write_text(change((tmp_path / name).read_text()))
    with pytest.raises(InputError, match=cause):
        load(tmp_path)


def test_a_folder_without_results_is_refused(tmp_path):
    with pytest.raises(InputError, match="summary.json: No such file"):
        load(tmp_path)


@pytest.mark.parallel
@pytest.mark.any_ranks
def test_files_do_not_depend_on_the_ranks(make_result, shared_path):
    save(make_result(WORLD), shared_path, report=False)
    whole = make_result()
    loaded = load(shared_path)
    assert_same(replace(loaded, volume=None), replace(whole, volume=None))
    cells = [sorted(v.points[v.cells].reshape(6, -1).tolist()) for v in (loaded.volume, whole.volume)]
    assert cells[0] == cells[1]


@pytest.mark.parallel
def test_every_rank_learns_that_the_folder_cannot_be_written(make_result, shared_path):
    (shared_path / "file").touch()
    with pytest.raises(InputError, match="cannot write"):
        save(make_result(WORLD), shared_path / "file" / "results")


def test_no_number_in_a_dx_header_is_longer_than_pymol_reads():
    grid = GridField(np.array([1.7763568394002505e-15, -1 / 3e5, 2.5]), 0.1 + 0.2, np.ones((2, 2, 2)))
    lines = next(dx_text(grid, 1.0)).decode().splitlines()
    assert [float(word[:20]) for word in lines[2].split()[1:]] == pytest.approx(grid.origin, rel=1e-11, abs=0)
    assert float(lines[3].split()[1][:20]) == grid.spacing


def test_arguments_of_the_wrong_type_are_named(make_result, tmp_path):
    with pytest.raises(InputError, match="first argument of save.*not PosixPath"):
        save(tmp_path, make_result())
    with pytest.raises(InputError, match="folder must be.*not NoneType"):
        save(make_result(), None)
    with pytest.raises(InputError, match="folder must be.*not int"):
        load(3)
    assert not list(tmp_path.iterdir())
