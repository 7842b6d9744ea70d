import numpy as np

from egr_fem import Atoms
from egr_fem.geometry.surface import molecular_surface
from egr_fem.meshing.surface.sizing import size_fields, sizes_at, with_cones
from egr_fem.model.settings import MeshSettings


def test_a_field_of_narrow_and_wide_cones_is_the_least_of_them():
    rng = np.random.default_rng(0)
    ion = Atoms([[0, 0, 0]], [1], [0.5])
    field, _ = size_fields(molecular_surface(ion, MeshSettings()), ion, 1.4)
    field = with_cones(field, rng.uniform(-15, 15, (500, 3)), rng.uniform(0.4, 1.6, 500), 0.4)
    field = with_cones(field, rng.uniform(-15, 15, (9, 3)), np.full(9, 0.5), 0.1)
    points = rng.uniform(-18, 18, (2000, 3))
    cones = field.offsets + field.slopes * np.linalg.norm(points[:, None] - field.apexes, axis=2)
    np.testing.assert_allclose(sizes_at(field, points), cones.min(axis=1, initial=1.4), rtol=1e-14)
    assert field.narrow.reach < 3 < field.wide.reach
