"""The recovered field in a user's own forms. test_ranks.py has what depends on the partition."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from recovery.domains import filled, layered_box, tagged

from egr_fem import InputError, Medium, Membrane, Region, recover, surface_functions

pytestmark = pytest.mark.parallel
WORLD = MPI.COMM_WORLD
LOWER = {7: Region(eps=2)}
WATER = Medium(2, 80)


def integral(form, on):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(form, entity_maps=on.entity_maps)))


def capacitor(length_unit="nm"):
    """Return a box in which φ rises by 0.4 V a unit of length up to z = 2, and 40 times more slowly above."""
    box, tags = layered_box(WORLD)
    u = filled(box, 1, lambda x: 0.4 * np.minimum(x[:, 2], 2) + 0.01 * np.maximum(x[:, 2] - 2, 0))
    return recover(u, tags, None, WATER, regions=LOWER, length_unit=length_unit, unit="V"), box, tags


def test_the_functions_come_in_our_units_or_in_the_users():
    field, box, tags = capacitor()
    ours = surface_functions(field, box, tags, regions=LOWER)
    assert integral(ours.grad_solute[2] * ours.ds, ours) == pytest.approx(32 * 0.04 * 23.060548)
    on = surface_functions(field, box, tags, regions=LOWER, length_unit="nm", unit="V")
    assert integral(on.grad_solute[2] * on.ds, on) == pytest.approx(32 * 0.4)
    assert integral(on.potential * on.normals[2] * on.ds, on) == pytest.approx(2 * 16 * 0.8)
    vacuum = 8.8541878e-12 / 1.602176634e-19 * 1e-9  # ε₀ in e/(V nm)
    stress = vacuum / 2 * (80 * 0.01**2 - 2 * 0.4**2)
    assert integral(on.dielectric_pressure * on.ds, on) == pytest.approx(16 * stress)
    thermal = surface_functions(field, box, tags, regions=LOWER, unit="kT/e", medium=WATER)
    np.testing.assert_allclose(thermal.potential.x.array * WATER.kt, ours.potential.x.array)


def test_a_medium_with_a_membrane_brings_the_facets_beside_the_lipid():
    box, tags = layered_box(WORLD)
    tags = tagged(box, np.where(tags.values == 7, 4, tags.values))
    medium = Medium(2, 80, membrane=Membrane(4, center=-4))
    field = recover(filled(box, 1, lambda x: x[:, 0]), tags, None, medium)
    on = surface_functions(field, box, tags, medium=medium)
    assert integral(on.grad_solute[0] * on.ds, on) == pytest.approx(32)


@pytest.mark.versions
def test_the_interface_and_the_users_own_boundary_tags_share_a_form():
    field, box, tags = capacitor()
    top = meshes.locate_entities_boundary(box, 2, lambda x: np.isclose(x[2], 6))
    side = meshes.locate_entities_boundary(box, 2, lambda x: np.isclose(x[0], 2))
    facets = np.concatenate([top, side])
    order = np.argsort(facets)
    own = meshes.meshtags(box, 2, facets[order], np.repeat(np.int32([1, 2]), [len(top), len(side)])[order])
    on = surface_functions(field, box, tags, regions=LOWER, facet_tags=own, length_unit="nm", unit="V")
    x = ufl.SpatialCoordinate(box)
    form = on.grad_solute[2] * on.ds + x[2] * on.ds(1) + x[0] * on.ds(2)
    assert integral(form, on) == pytest.approx(32 * 0.4 + 16 * 6 + 48 * 2)


def test_mistaken_calls_are_refused():
    field, box, tags = capacitor(3.0)
    surface_functions(field, box, tags, regions=LOWER, length_unit=3.0)
    for cause, options in {
        "length_unit": {"regions": LOWER},
        "regions": {"length_unit": 3.0},
        "give medium=": {"unit": "kT/e"},
        "of dimension 2": {"regions": LOWER, "length_unit": 3.0, "facet_tags": tags},
    }.items():
        with pytest.raises(InputError, match=cause):
            surface_functions(field, box, tags, **options)
    with pytest.raises(InputError, match="takes a SurfaceField"):
        surface_functions(box, field, tags)
