import numba
import numpy as np
import pytest
from scipy.spatial import cKDTree

from egr_fem import Atoms
from egr_fem.geometry.surface import depths, foot, molecular_surface
from egr_fem.geometry.vectors import spread_directions
from egr_fem.model.settings import MeshSettings


@numba.njit
def foot_of(surface, x, reach):
    return foot(surface, x, reach)


def test_depth_in_the_neck_of_two_balls():
    surface = molecular_surface(Atoms([[-1, 0, 0], [1, 0, 0]], [0, 0], [1, 1]), MeshSettings(probe=1.4))
    waist = np.sqrt(2.4**2 - 1) - 1.4
    points = np.array([[0, 0, 0], [0, 0.3, 0.4], [0, 1, 0], [1.5, 0, 0], [-3, 0, 0], [50, 0, 0.0]])
    np.testing.assert_allclose(
        depths(surface, points, 2.0), [waist, waist - 0.5, waist - 1, 0.5, -1, -2], atol=1e-7
    )


@pytest.mark.parametrize("kind", ["ses", "sas", "vdw"])
def test_depth_agrees_with_a_dense_cloud_of_probe_positions(kind):
    rng = np.random.default_rng(3)
    atoms = Atoms(rng.uniform(-3, 3, (14, 3)), np.zeros(14), rng.uniform(0.8, 2, 14))
    radii = atoms.radii + (kind != "vdw") * 1.4

    def inside_by(x):
        return (radii - np.linalg.norm(x[:, None] - atoms.positions, axis=2)).max(axis=1)

    cloud = (atoms.positions[:, None] + radii[:, None, None] * spread_directions(30_000)).reshape(-1, 3)
    points = rng.uniform(-5, 5, (500, 3))
    expected = np.sign(inside_by(points)) * cKDTree(cloud[inside_by(cloud) < 1e-9]).query(points)[0]
    found = depths(molecular_surface(atoms, MeshSettings(surface=kind)), points, 20.0) + (kind == "ses") * 1.4
    assert np.all(np.abs(found) <= np.abs(expected) + 1e-6)
    np.testing.assert_allclose(found, expected, atol=0.12)


def test_a_probe_on_a_symmetric_ring_rests_on_three_atoms_that_surround_the_normal():
    angles = np.arange(6) * np.pi / 3
    ring = Atoms(1.4 * np.c_[np.cos(angles), np.sin(angles), 0 * angles], np.zeros(6), np.full(6, 1.7))
    surface = molecular_surface(ring, MeshSettings())
    points = np.c_[np.random.default_rng(0).uniform(-0.3, 0.3, (50, 2)), np.full(50, 1.3)]
    _, probes, normals, balls = map(
        np.array, zip(*(foot_of(surface, tuple(x), 3.0) for x in points), strict=True)
    )
    assert (balls >= 0).all()
    directions = probes[:, None] - ring.positions[balls]
    assert np.linalg.solve(directions.transpose(0, 2, 1), normals[..., None]).min() > -1e-4


def test_the_centres_of_two_atoms_lie_at_least_their_radii_deep():
    """They are on the axis of their circle, where the nearest point of an arc is not determined."""
    rng = np.random.default_rng(0)
    for bond in rng.normal(size=(200, 3)):
        atoms = Atoms([[0, 0, 0], 1.5 * bond / np.linalg.norm(bond)], [0, 0], [2.0, 1.7])
        found = depths(molecular_surface(atoms, MeshSettings()), atoms.positions, 5.0)
        assert np.all(found > atoms.radii - 1e-6)


@pytest.mark.parametrize("kind", ["ses", "sas", "vdw"])
@pytest.mark.parametrize("apart", [0.0, 1e-9, 1e-7])
def test_coincident_copies_of_the_atoms_leave_the_surface_as_it_was(kind, apart):
    rng = np.random.default_rng(3)
    atoms = Atoms(rng.uniform(-3, 3, (14, 3)), np.zeros(14), rng.uniform(0.8, 2, 14))
    copies = Atoms(atoms.positions + rng.normal(scale=apart, size=(14, 3)), atoms.charges, atoms.radii)
    points = rng.uniform(-5, 5, (2000, 3))
    single, doubled = (
        molecular_surface(each, MeshSettings(surface=kind)) for each in (atoms, atoms + copies)
    )
    np.testing.assert_allclose(depths(doubled, points, 5.0), depths(single, points, 5.0), atol=1e-5)
