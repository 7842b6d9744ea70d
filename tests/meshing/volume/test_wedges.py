import numpy as np
import pytest

from egr_fem.meshing.volume.wedges import without_wedges
from egr_fem.model.mesh import SOLUTE, SOLVENT, Tetrahedra


def roof(height, ends):
    """Return a wedge under a roof with the ridge 2-3, three cells below its edge 0-1, and two above it."""
    nodes = [[-1, 0, 0], [1, 0, 0], [0, -1, height], [0, 1, height], [0, 1, -1], [0, -1, -1], [0, 0, 4]]
    solute = [[0, 1, 3, 2], [0, 1, 4, 3], [0, 1, 5, 4], [0, 1, 2, 5]]
    cells = np.array([*solute, [0, 3, 2, 6], [1, 2, 3, 6]])
    if ends == "swapped":
        cells[:4] = cells[:4, [1, 0, 3, 2]]
    mesh = Tetrahedra(np.array(nodes, float), cells, np.array([SOLUTE] * 4 + [SOLVENT] * 2))
    overturned = volumes(mesh) < 0
    cells[overturned] = cells[overturned][:, [0, 1, 3, 2]]
    return mesh


def volumes(mesh):
    return np.linalg.det(mesh.nodes[mesh.cells[:, 1:]] - mesh.nodes[mesh.cells[:, :1]]) / 6


@pytest.mark.parametrize("ends", ["in order", "swapped"])
def test_a_blunt_wedge_is_halved_away_from_the_surface_and_toward_neither_end(ends):
    before = roof(0.1, ends)
    after = without_wedges(before)
    assert (len(after.nodes), len(after.cells)) == (8, 10)
    assert volumes(after).min() > 0
    np.testing.assert_allclose(
        np.bincount(after.regions, volumes(after)), np.bincount(before.regions, volumes(before))
    )
    np.testing.assert_allclose(after.nodes[7, :2], 0, atol=1e-12)
    assert after.nodes[7, 2] < -0.2


def test_a_sharp_wedge_stays():
    assert len(without_wedges(roof(1.5, "in order")).cells) == 6
