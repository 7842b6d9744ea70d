"""Recovery on any partition, against one plain computation on the whole mesh."""

from dataclasses import replace
from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from exact import coulomb, relative_error
from recovery import plain
from recovery.domains import ATOMS, SALT, ball_mesh, nodal, recovered, tagged

from egr_fem import InputError, Recovery, recover, surface_functions
from egr_fem.recovery.interface import find_interface
from egr_fem.recovery.weights import taper_for
from egr_fem.runtime.compat import cell_nodes

# The values here solve no equation, on purpose.
pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("ignore:the function does not fit")]
WORLD = MPI.COMM_WORLD


def outer_values(x):
    """Far from the basis, so that one node more or less in a patch shows."""
    return np.sin(x @ [1.0, 2.0, 3.0])


def inner_values(x):
    return np.cos(x @ [3.0, 1.0, 2.0])


def functions(mesh, degree, solute_mesh=None):
    spaces = [fem.functionspace(m, ("P", degree)) for m in (mesh, solute_mesh or mesh)]
    return nodal(spaces[0], outer_values, False), nodal(spaces[1], inner_values, True)


def gathered(field, name="grad_solvent"):
    """Return all ranks' rows in an order that does not depend on the partition."""
    points, rows = (np.concatenate(WORLD.allgather(a)) for a in (field.points, getattr(field, name)))
    return rows[np.argsort(points @ [1.0, np.e, np.pi])]


@cache
def plain_gradients(degree, layers=None, neighbors=None):
    """Return the default fit's gradient at every facet of the flat mesh, in the order of `gathered`."""
    mesh, tags = ball_mesh()
    space = fem.functionspace(mesh, ("P", degree))
    corners = cell_nodes(mesh.geometry)
    nodes = space.tabulate_dof_coordinates()
    sides = (tags.find(2), tags.find(1))
    faces = [{frozenset(cell) - {v} for cell in corners[side].tolist() for v in cell} for side in sides]
    facets = np.array([list(face) for face in faces[0] & faces[1]])
    facets = facets[np.argsort(mesh.geometry.x[facets].mean(axis=1) @ [1.0, np.e, np.pi])]
    a, b, c = mesh.geometry.x[facets.T]
    targets = (a + b + c) / 3
    normals = np.cross(b - a, c - a)
    normals *= (np.sign((normals * targets).sum(1)) / np.linalg.norm(normals, axis=1))[:, None]
    tapers = taper_for(plain.roughness(facets, targets, normals), degree)
    gradients = []
    for facet, target, normal, taper in zip(
        *(rows[::7] for rows in (facets, targets, normals, tapers)), strict=True
    ):
        patches = []
        for cells, values in zip(sides, (outer_values, inner_values), strict=True):
            taken = cells if neighbors else cells[plain.layers(corners[cells], facet, layers)]
            points = nodes[np.unique(space.dofmap.list[taken])]
            points = points[plain.nearest(points, target, neighbors)] if neighbors else points
            patches.append((points, values(points)))
        order = max(3, degree + 1)
        singular = np.column_stack(coulomb(target[None], ATOMS, 2.0))[0]
        tables = [
            plain.functions("harmonic", target, *side, order) for side in ((ATOMS, SALT.kappa), (None, 0))
        ]
        gradients.append(
            plain.coupled("harmonic", tables, target, normal, patches, SALT, singular, 0.1, taper)[0][1:]
        )
    return len(facets), np.array(gradients)


@pytest.mark.parametrize(
    ("partition", "degree", "patch"),
    [
        ("graph", 3, {"layers": 1}),
        ("ghosted", 2, {"layers": 2}),
        ("onion", 1, {"layers": 3}),
        ("scattered", 2, {"layers": 2}),
        ("last", 1, {"layers": 3}),
        ("onion", 2, {"neighbors": 90}),
        ("graph", 2, {"neighbors": 90}),
        ("last", 2, {"neighbors": 90}),
    ],
)
def test_every_partition_gives_the_plain_fit(partition, degree, patch):
    mesh, tags = ball_mesh(WORLD, partition=partition)
    solvent, solute = functions(mesh, degree)
    for u in (solvent, solute):
        u.x.array[u.function_space.dofmap.index_map.size_local :] = np.nan  # ghosts may be stale
    field = recover(solvent, tags, ATOMS, SALT, solute=solute, solute_weight=0.1, **patch)
    count, expected = plain_gradients(degree, **patch)
    assert field.counts(WORLD).facets == count
    assert relative_error(gathered(field)[::7], expected) < 1e-6


@pytest.mark.parametrize("patch", [{"layers": 1}, {"neighbors": 10}])
@pytest.mark.any_ranks
def test_patches_grow_alike_on_any_ranks_and_are_reused(patch):
    mesh, tags = ball_mesh(WORLD, partition="onion")
    solvent, solute = functions(mesh, 1)
    field = Recovery(solvent.function_space, tags, ATOMS, SALT, **patch)(solvent, solute=solute)
    whole, tags = ball_mesh()
    solvent, solute = functions(whole, 1)
    expected = recover(solvent, tags, ATOMS, SALT, solute=solute, **patch)
    order = np.argsort(expected.points @ [1.0, np.e, np.pi])
    assert field.counts(WORLD) == expected.counts()
    assert expected.grown.any()
    assert relative_error(gathered(field), expected.grad_solvent[order]) < 1e-8


@pytest.mark.parametrize("partition", ["ghosted", "onion"])
def test_functions_may_lie_on_submeshes(partition):
    mesh, tags = ball_mesh(WORLD, order=2, partition=partition)
    solvent, solute = functions(mesh, 3)
    expected = gathered(recover(solvent, tags, ATOMS, SALT, solute=solute))
    shell, ball = (meshes.create_submesh(mesh, 3, tags.find(tag))[0] for tag in (2, 1))
    outer, inner = functions(shell, 3, ball)
    for u, parent in ((outer, {"mesh": mesh}), (solvent, {})):
        field = recover(u, tags, ATOMS, SALT, solute=inner, **parent)
        assert relative_error(gathered(field), expected) < 1e-8


@pytest.mark.versions
@pytest.mark.parametrize("partition", ["ghosted", "onion"])
def test_surface_functions_enter_forms_on_either_mesh(partition):
    mesh, tags = ball_mesh(WORLD, partition=partition)
    field = recover(functions(mesh, 1)[0], tags, ATOMS, SALT, procedure="solvent")
    on = surface_functions(field, mesh, tags)
    flux = fem.form(ufl.dot(on.grad_solvent, ufl.FacetNormal(mesh)) * on.ds, entity_maps=on.entity_maps)
    moment = fem.form(on.potential * ufl.SpatialCoordinate(on.mesh)[0] * ufl.dx(on.mesh))
    densities = (field.grad_solvent * field.normals).sum(1), field.potential * field.points[:, 0]
    for form, density in zip((flux, moment), densities, strict=True):
        expected = WORLD.allreduce(field.areas @ density)
        assert WORLD.allreduce(fem.assemble_scalar(form)) == pytest.approx(expected, rel=1e-10)
    with pytest.raises(InputError, match="not recovered on this mesh"):
        surface_functions(field, *ball_mesh(WORLD, order=2))


@pytest.mark.parametrize("partition", ["graph", "last"])
@pytest.mark.any_ranks
def test_the_halo_is_counted_and_empty_on_one_owner(partition):
    mesh, tags = ball_mesh(WORLD, partition=partition)
    solvent, solute = functions(mesh, 2)
    found = recovered(solvent, solute, tags)
    assert (WORLD.allreduce(found.halo) > 0) == (WORLD.size > 1 and partition == "graph")
    assert found.halo < solvent.function_space.dofmap.index_map.size_global / 2
    assert found.senders < WORLD.size
    assert (tags.values[find_interface(mesh, tags, 1, 2).facets[:, 0]] == 1).all()


@pytest.mark.any_ranks
def test_a_fault_on_one_rank_is_raised_on_all():
    mesh, tags = ball_mesh(WORLD, partition="last")
    solvent, solute = functions(mesh, 1)
    with pytest.raises(InputError, match=r"no cell has the solvent_tag 9; the cells' tags are \[1, 2\]"):
        recover(solvent, tags, ATOMS, SALT, solute=solute, solvent_tag=9)
    outermost = np.linalg.norm(mesh.geometry.x[cell_nodes(mesh.geometry)], axis=2).min(axis=1) > 3.5
    with pytest.raises(InputError, match="no interface"):
        recover(solvent, tagged(mesh, tags.values + outermost), ATOMS, SALT, solute=solute, solvent_tag=3)
    recovery = Recovery(solvent.function_space, tags, ATOMS, SALT)
    solute.x.array[:] = np.nan
    with pytest.raises(InputError, match="solute's potential is NaN"):
        recover(solvent, tags, ATOMS, SALT, solute=solute)
    with pytest.raises(InputError, match="solute's potential is NaN"):
        recovery(solvent, solute=solute)


@pytest.mark.parametrize(
    ("on_submesh", "patch"),
    [pytest.param(False, {}, marks=pytest.mark.versions), (False, {"neighbors": 60}), (True, {})],
)
def test_a_recovery_refuses_a_moved_mesh_until_it_is_updated(on_submesh, patch):
    mesh, tags = ball_mesh(WORLD, order=2, partition="ghosted")
    part = meshes.create_submesh(mesh, 3, tags.find(1))[0] if on_submesh else None
    solvent, solute = functions(mesh, 2, part)
    recovery = Recovery(solvent.function_space, tags, ATOMS, SALT, solute=solute.function_space, **patch)
    before = recovery(solvent, solute=solute)
    stretch = np.diag([1.1, 0.95, 1.0]) + 0.03
    atoms = replace(ATOMS, positions=ATOMS.positions @ stretch)
    mesh.geometry.x[:] = mesh.geometry.x @ stretch
    with pytest.raises(InputError, match="mesh has moved"):
        recovery(solvent, solute=solute)
    with pytest.raises(InputError, match="outside the solute"):
        recovery.update(replace(ATOMS, positions=ATOMS.positions + 50))
    with pytest.raises(InputError, match="update"):
        recovery(solvent, solute=solute)
    recovery.update(atoms)
    after = recovery(solvent, solute=solute)
    if part:
        # Only now does the submesh follow, since a Recovery takes all positions from the whole mesh.
        part.geometry.x[:] = part.geometry.x @ stretch
    expected = recover(solvent, tags, atoms, SALT, solute=solute, **patch)
    np.testing.assert_allclose(after.points, before.points @ stretch, atol=1e-12)
    assert relative_error(gathered(after), gathered(expected)) < 1e-8


@pytest.mark.any_ranks
def test_a_move_on_one_rank_is_refused_on_all():
    mesh, tags = ball_mesh(WORLD, partition="last")
    u = functions(mesh, 1)[0]
    recovery = Recovery(u.function_space, tags, ATOMS, SALT, procedure="solvent")
    mesh.geometry.x[:1] += 1e-3
    with pytest.raises(InputError, match="mesh has moved"):
        recovery(u)
