import numpy as np
import pytest

from egr_fem import Atoms
from egr_fem.geometry.vectors import spread_directions


@pytest.fixture
def cage():
    """A closed wall of balls around a cavity of radius 2.5 Å."""
    return Atoms(4.5 * spread_directions(90), np.full(90, 0.01), np.full(90, 2.0))
