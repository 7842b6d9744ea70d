from mpi4py import MPI

import numpy as np
import pytest
from exact import born_energy

from egr_fem import InputError, Medium, SurfaceField
from egr_fem.model.field import dielectric_pressure, two_sided_pressure
from egr_fem.model.units import COULOMB

MEDIUM = Medium(4.0, 78.0)


def uniform_field(count):
    scalars = np.full(count, 3.0)
    vectors = np.tile([0.0, 0.0, 1.0], (count, 1))
    geometry = vectors, vectors, np.full(count, 4.0)
    values = scalars, 3 * vectors, vectors, scalars, scalars, scalars
    return SurfaceField(*geometry, *values, np.arange(count) == 0, np.full(count, 2))


def test_pressure_on_an_ion_is_the_slope_of_borns_energy():
    radius = 2.0
    normal = np.array([[0.6, 0.0, 0.8]])
    pressure = dielectric_pressure(-COULOMB / (MEDIUM.eps_solvent * radius**2) * normal, normal, MEDIUM)
    slope = (born_energy(1, radius + 1e-4, MEDIUM) - born_energy(1, radius - 1e-4, MEDIUM)) / 2e-4
    assert 4 * np.pi * radius**2 * pressure[0] == pytest.approx(-slope)


def test_both_pressures_agree_under_the_interface_conditions():
    outer = np.random.default_rng(0).normal(size=(9, 3))
    normals = np.tile([0.0, 0.0, 1.0], (9, 1))
    inner = outer * [1, 1, MEDIUM.eps_solvent / MEDIUM.eps_solute]
    expected = dielectric_pressure(outer, normals, MEDIUM)
    assert np.allclose(two_sided_pressure(outer, inner, normals, MEDIUM), expected)


def test_the_two_sided_pressure_is_the_published_one_where_the_fluxes_differ():
    normal = np.array([[0.0, 0.0, 1.0]])
    published = -78 / 2 * 1**2 + 4 / 2 * 3**2 - 4 * 3**2 + 4 * 1 * 3
    pressure = two_sided_pressure(normal, 3 * normal, normal, MEDIUM)
    assert pressure[0] == pytest.approx(published / (4 * np.pi * COULOMB))


@pytest.mark.parallel
def test_norms_and_counts_sum_over_ranks():
    comm = MPI.COMM_WORLD
    field = uniform_field(comm.rank + 1)
    facets = comm.size * (comm.size + 1) // 2
    assert field.counts(comm) == (facets, comm.size, facets)
    for name, exact in (("potential", field.potential + 2), ("grad_solvent", 5 * field.normals)):
        assert field.error(name, exact, comm) == pytest.approx((4 * np.sqrt(facets), 2 / 5, 2 / 3))


def test_an_error_needs_exact_values_of_the_same_shape():
    with pytest.raises(InputError, match="same shape"):
        uniform_field(3).error("grad_solvent", np.ones(3))


def test_conversion_to_kt_scales_energies_and_no_lengths():
    field = uniform_field(2).in_kt(Medium(temperature=300.0))
    assert np.allclose([field.potential, field.dielectric_pressure, field.grad_solvent[:, 2]], 3 / 0.596161)
    assert np.array_equal(field.areas, [4, 4])
