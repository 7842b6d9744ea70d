"""The solver takes its materials from the table of regions alone."""

import numpy as np
import pytest

import egr_fem
from egr_fem import Atoms, Medium, Region
from egr_fem.model.mesh import STERN
from egr_fem.model.regions import REGIONS, RegionKind
from egr_fem.model.units import COULOMB


@pytest.mark.parallel
@pytest.mark.parametrize("nonlinear", [False, True])
def test_another_row_gives_the_energy_of_a_coated_ion(monkeypatch, nonlinear):
    """A weak charge in a ball of 2 Å has a coat of 1.5 Å whose permittivity is 10."""
    monkeypatch.setitem(REGIONS, STERN, RegionKind("coat", lambda _: Region(10.0, ions=False)))
    charge = 0.01
    medium = Medium(2, 80, kappa=0.2, stern=1.5, nonlinear=nonlinear)
    result = egr_fem.solve(Atoms([[0, 0, 0]], [charge], [2]), medium, h=0.8)
    potential = COULOMB * charge * ((1 / 2 - 1 / 3.5) / 10 + 1 / (80 * 3.5 * (1 + 0.2 * 3.5)))
    assert result.solvation_energy == pytest.approx(charge / 2 * (potential - COULOMB * charge / 4), rel=1e-3)
    slope = np.einsum("nx,nx->n", result.field.grad_solvent, result.field.normals)
    np.testing.assert_allclose(slope, -COULOMB * charge / (10 * 2**2), rtol=0.03)
