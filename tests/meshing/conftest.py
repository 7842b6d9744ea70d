import numpy as np
import pytest

from egr_fem import Atoms
from egr_fem.geometry.vectors import spread_directions
from egr_fem.meshing.blocks import layout


@pytest.fixture
def cage():
    """A closed wall of balls around a cavity of radius 2.5 Å."""
    return Atoms(4.5 * spread_directions(90), np.full(90, 0.01), np.full(90, 2.0))


@pytest.fixture
def small_blocks(monkeypatch):
    """Give even a small molecule a box, with blocks that are only eight edges wide."""
    monkeypatch.setattr(layout, "LEAST_TRIANGLES", 0)
    monkeypatch.setattr(layout, "WIDTH", 8.0)
