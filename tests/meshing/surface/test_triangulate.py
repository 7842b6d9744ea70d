from mpi4py import MPI

import numpy as np
import pytest
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from egr_fem import Atoms, InputError
from egr_fem.geometry.surface import depths
from egr_fem.geometry.vectors import spread_directions
from egr_fem.meshing.precedent import Precedent
from egr_fem.meshing.surface.crossing import crossings
from egr_fem.meshing.surface.first_pass import initial_mesh
from egr_fem.meshing.surface.shells import Shells
from egr_fem.meshing.surface.sizing import size_fields
from egr_fem.meshing.surface.triangulate import exact_surfaces, triangulate
from egr_fem.model.settings import MeshSettings


def shells_of(atoms, stern=0.0, attempt=0, comm=MPI.COMM_SELF, **options):
    settings = MeshSettings(**options)
    own = triangulate(comm, exact_surfaces(atoms, settings, stern, comm=comm), atoms, settings, attempt).own
    return Shells.of(own.mesh.vertices, own.mesh.triangles, comm, own.keys)


def area_of(shells):
    a, b, c = shells.vertices[shells.triangles.T]
    return np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2


def cluster(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(2, 25)
    positions = rng.normal(size=(count, 3)) * rng.uniform(0.7, 1.3) * count ** (1 / 3)
    return Atoms(positions + rng.uniform(-500, 500, 3), rng.normal(size=count), rng.uniform(0.7, 2.2, count))


def test_a_thin_layer_on_bare_balls_succeeds_with_a_retry():
    """Coarse inner triangles bridge the crevices, and pierce the outer surface."""
    rng = np.random.default_rng(0)
    atoms = Atoms(rng.uniform(-4, 4, (20, 3)), np.zeros(20), np.full(20, 2.0))
    shells = shells_of(atoms, stern=0.3, attempt=1, h=1.4, surface="vdw")
    assert not crossings(shells.vertices, shells.triangles).any()


def plain_crossings(vertices, triangles):
    """Count, once or twice each, the edges that go through a triangle with which they share no vertex."""
    edges = np.vstack([triangles[:, :2], triangles[:, 1:], triangles[:, ::-2]])
    # Each pair is found from its larger member, so that tiny triangles need no wide search.
    balls = [(vertices[cells].mean(1), vertices[cells]) for cells in (edges, triangles)]
    pairs = []
    for (centers, corners), (others, _) in (balls, balls[::-1]):
        radii = np.linalg.norm(corners - centers[:, None], axis=2).max(axis=1)
        found = cKDTree(others).query_ball_point(centers, 2.01 * radii)
        pairs.append(
            [np.repeat(np.arange(len(found)), list(map(len, found))), np.concatenate(found).astype(int)]
        )
    i, j = np.hstack([pairs[0], pairs[1][::-1]])
    e = edges[i]
    t = triangles[j]
    apart = (e[:, :, None] != t[:, None]).all(axis=(1, 2))
    p, q = vertices[e[apart].T]
    a, b, c = vertices[t[apart].T]
    shares = np.linalg.solve(np.stack([b - a, c - a, p - q], axis=2), (p - a)[..., None])[..., 0]
    return np.sum((shares > 0).all(axis=1) & (shares[:, :2].sum(axis=1) < 1) & (shares[:, 2] < 1))


def on_union(centers, radii, count):
    """Return the points that no other ball covers, of `count` on each ball, and their areas."""
    points = (centers[:, None] + radii[:, None, None] * spread_directions(count)).reshape(-1, 3)
    free = (np.linalg.norm(points[:, None] - centers, axis=2) > radii - 1e-9).all(axis=1)
    return points[free], np.repeat(4 * np.pi * radii**2 / count, count)[free]


@pytest.mark.parametrize("kind", ["ses", "sas", "vdw"])
@pytest.mark.parametrize("seed", range(6))
def test_random_clusters_are_closed_oriented_and_free_of_crossings(seed, kind):
    atoms = cluster(seed)
    shells = shells_of(atoms, surface=kind, h=(0.5, 0.9, 1.5)[seed % 3])
    edges = [tuple(e) for k in range(3) for e in np.roll(shells.triangles, k, axis=1)[:, :2].tolist()]
    assert len(set(edges)) == len(edges)
    assert set(edges) == {(b, a) for a, b in edges}
    assert (shells.volumes[shells.parents < 0] > 0).all()
    assert plain_crossings(shells.vertices, shells.triangles) == 0
    off = np.abs(depths(exact_surfaces(atoms, MeshSettings(surface=kind), 0)[0], shells.vertices, 1.0))
    assert np.mean(off < 1e-3) > 0.98


@pytest.mark.parametrize("seed", [259, 676, 746, 1709, 4490, 5051])
def test_no_edit_folds_onto_a_triangle_that_the_same_sweep_has_overturned(seed):
    """Decimating the contour attempts such an edit in one of 200 clusters, these among them."""
    atoms = cluster(seed)
    (surface,) = exact_surfaces(atoms, MeshSettings(h=1.4), 0.0)
    mesh = initial_mesh(
        MPI.COMM_SELF, surface, *size_fields(surface, atoms, 1.4), 0, Precedent(), refine_cusps=True
    ).whole.own.mesh
    assert not crossings(mesh.vertices, mesh.triangles).any()


@pytest.mark.parametrize(("kind", "probe"), [("vdw", 0.0), ("sas", 1.4)])
@pytest.mark.parametrize("seed", range(3))
def test_area_of_a_union_agrees_with_counting_points(seed, kind, probe):
    atoms = cluster(seed)
    expected = on_union(atoms.positions, atoms.radii + probe, 5000)[1].sum()
    # Flat triangles lose a little, and crevices thinner than the grid about 1 %.
    assert area_of(shells_of(atoms, surface=kind, h=0.2)) == pytest.approx(expected, rel=0.015)


@pytest.mark.parametrize("seed", range(3))
def test_excluded_area_agrees_with_counting_the_crossings_of_lines(seed):
    """By Cauchy and Crofton, the area is twice the mean crossings of random lines per cross-section."""
    atoms = cluster(seed)
    rng = np.random.default_rng(seed)
    surface = exact_surfaces(atoms, MeshSettings(), 0)[0]
    radius = np.linalg.norm(atoms.positions - atoms.center, axis=1).max() + atoms.radii.max()
    along = spread_directions(4000)
    aside = np.cross(along, rng.normal(size=along.shape))
    aside *= (
        radius
        * np.sqrt((rng.permutation(4000)[:, None] + 0.5) / 4000)
        / np.linalg.norm(aside, axis=1, keepdims=True)
    )
    points = atoms.center + aside[:, None] + np.arange(-radius, radius, 0.08)[:, None] * along[:, None]
    inside = depths(surface, points.reshape(-1, 3), 0.01).reshape(4000, -1) > 0
    expected = 2 * np.pi * radius**2 * np.diff(inside, axis=1).sum() / 4000
    assert area_of(shells_of(atoms, h=0.4)) == pytest.approx(expected, rel=0.05)


def test_a_wall_thinner_than_the_grid_gets_no_hole():
    """Probes rest on both sides of three atoms, 0.4 Å apart. The surface is a sphere, so V − F/2 = 2."""
    angles = 2 * np.pi / 3 * np.arange(3)
    ring = np.sqrt(2.9**2 - 1.6**2) * np.column_stack([np.cos(angles), np.sin(angles), np.zeros(3)])
    rng = np.random.default_rng(0)
    for _ in range(12):
        positions = Rotation.random(random_state=rng).apply(ring) + rng.uniform(-9, 9, 3)
        shells = shells_of(Atoms(positions, np.zeros(3), np.full(3, 1.5)))
        assert len(shells.vertices) - len(shells.triangles) / 2 == 2


@pytest.mark.parametrize("seed", [3, 45, 369])
def test_thin_blades_leave_no_slivers(seed):
    """These clusters have blades that are too sharp for the mesh to follow."""
    shells = shells_of(cluster(seed), h=0.5)
    a, b, c = shells.vertices[shells.triangles.T]
    squares = np.sum((a - b) ** 2 + (b - c) ** 2 + (c - a) ** 2, axis=1)
    assert np.min(2 * np.sqrt(3) * np.linalg.norm(np.cross(b - a, c - a), axis=1) / squares) > 0.1


@pytest.mark.parametrize("seed", range(3))
def test_a_partner_keeps_its_vertices_away_from_the_other(seed):
    rng = np.random.default_rng(seed)
    chain = np.arange(40)[:, None] * [1.2, 0, 0] + rng.normal(size=(40, 3)) + rng.uniform(-50, 50, 3)
    first, second = (Atoms(part, np.zeros(20), np.full(20, 1.8)) for part in np.split(chain, 2))
    alone = shells_of(first, h=0.8).vertices
    away = alone[cKDTree(second.positions).query(alone)[0] > 10]
    gaps, _ = cKDTree(shells_of(first + second, h=0.8).vertices).query(away)
    assert np.mean(gaps < 1e-3) > 0.9


def test_the_crossing_finder_sees_two_spheres_pushed_together():
    ball = shells_of(Atoms([[0, 0, 0]], [1], [2]))
    triangles = np.vstack([ball.triangles, ball.triangles + len(ball.vertices)])
    for shift, crossed in ((3.0, True), (4.1, False)):
        vertices = np.vstack([ball.vertices, ball.vertices + [shift, 0.1, 0.2]])
        assert crossings(vertices, triangles).any() == crossed == bool(plain_crossings(vertices, triangles))


def test_cavities_are_kept_or_filled_with_what_is_in_them(cage):
    assert np.sign(shells_of(cage).volumes).tolist() == [1, -1]
    assert len(shells_of(cage + Atoms([[0, 0, 0]], [1], [0]), cavities="fill").volumes) == 1
    nested = shells_of(cage + Atoms([[0, 0, 0]], [1], [1]), surface="vdw")
    assert nested.parents[nested.around(np.zeros((1, 3)))[0]] > 0


def test_the_stern_surface_lies_around_the_molecular_one():
    shells = shells_of(Atoms([[0, 0, 0]], [1], [2]), stern=0.05)
    assert shells.parents.tolist() == [-1, 0]


def test_edges_shrink_at_a_shallow_charge():
    shells = shells_of(Atoms([[0, 0, 0], [2.8, 0, 0]], [0, 1], [3, 0]))
    a, b, _ = shells.vertices[shells.triangles.T]
    lengths = np.linalg.norm(a - b, axis=1)
    assert lengths[np.argmax(a[:, 0])] < 0.2 < 0.4 < lengths[np.argmin(a[:, 0])]


@pytest.mark.parametrize("cavities", ["solvent", "fill"])
def test_a_charge_in_the_solvent_is_named(cavities):
    with pytest.raises(InputError, match="atom 2.* outside"):
        shells_of(Atoms([[0, 0, 0], [2.5, 0, 0]], [0, 1], [2, 0]), cavities=cavities)


def test_each_of_several_nested_surfaces_gets_its_own_shell():
    ion = Atoms([[0, 0, 0]], [1], [2])
    settings = MeshSettings(h=0.8)
    found = triangulate(MPI.COMM_SELF, exact_surfaces(ion, settings, 1.0, 1.05), ion, settings, 0).own
    shells = Shells.of(found.mesh.vertices, found.mesh.triangles)
    assert np.array_equal(found.surfaces, 2 - shells.labels)
    assert shells.parents.tolist() == [-1, 0, 1]
    radii = np.linalg.norm(shells.vertices[shells.triangles[:, 0]], axis=1)
    np.testing.assert_allclose(radii, np.array([3.05, 3.0, 2.0])[shells.labels], atol=1e-6)


@pytest.mark.parallel
@pytest.mark.any_ranks
@pytest.mark.parametrize("cavities", ["solvent", "fill"])
def test_ranks_that_each_hold_a_part_find_the_shells_that_one_rank_finds(cage, cavities):
    """The cage holds a ball, and lies beside a larger one that spans many jobs."""
    world = MPI.COMM_WORLD
    atoms = cage + Atoms([[0, 0, 0], [25, 0, 0]], [1, 1], [0.8, 16])
    shared, alone = (
        shells_of(atoms, comm=comm, h=0.7, surface="vdw", cavities=cavities)
        for comm in (world, MPI.COMM_SELF)
    )
    counts = world.allgather(len(shared.triangles))
    assert sum(counts) == len(alone.triangles)
    assert max(counts) < 1.25 * len(alone.triangles) / world.size
    assert np.array_equal(shared.parents, alone.parents)
    np.testing.assert_allclose(shared.volumes, alone.volumes, rtol=1e-9)
    assert shared.volumes[0] == pytest.approx(4 / 3 * np.pi * 16**3, rel=0.01)
    points = np.random.default_rng(0).uniform(-10, 10, (300, 3))
    assert np.array_equal(shared.around(points), alone.around(points))


@pytest.mark.parametrize("kind", ["ses", "vdw"])
def test_coincident_copies_of_the_atoms_leave_the_area_as_it_was(kind):
    atoms = cluster(1)
    single, doubled = (shells_of(each, surface=kind, h=0.7) for each in (atoms, atoms + atoms))
    assert area_of(doubled) == pytest.approx(area_of(single), rel=0.01)
