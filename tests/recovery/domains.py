"""A charged ball on grids and on meshes, with exact values at the nodes."""

from functools import cache

from mpi4py import MPI

import basix.ufl
import gmsh
import numpy as np
from dolfinx import cpp, fem
from dolfinx import mesh as meshes
from exact import Kirkwood, charged_ball

from egr_fem import Medium
from egr_fem.model.settings import RecoverySettings
from egr_fem.recovery.fitter import Fitter
from egr_fem.recovery.interface import find_interface
from egr_fem.recovery.problem import Problem
from egr_fem.runtime.compat import cell_nodes, cell_partitioner, coordinate_element, create_mesh

RADIUS = 3.0
ATOMS = charged_ball(RADIUS, 30, depth=1.3)
SALT = Medium(2.0, 80.0, kappa=0.2)
BALL = Kirkwood(ATOMS, RADIUS, SALT, orders=40)


def directions(count, seed=0):
    vectors = np.random.default_rng(seed).normal(size=(count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def grid_near(targets, spacing, radius=RADIUS):
    """Return the grid nodes near the targets that lie outside the ball, and those inside it."""
    block = np.indices((11, 11, 11)).reshape(3, -1).T - 5
    nodes = np.unique((np.round(targets / spacing)[:, None] + block).reshape(-1, 3), axis=0) * spacing
    outside = np.linalg.norm(nodes, axis=1) >= radius
    return nodes[outside], nodes[~outside]


@cache
def ball_arrays(size=1.0, order=1):
    """Return the points, cells and tags (1 inside, 2 outside) of a ball in a shell."""
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        shapes = gmsh.model.occ
        shapes.fragment(*([(3, shapes.addSphere(0, 0, 0, r))] for r in (RADIUS + 2 * size, RADIUS)))
        shapes.synchronize()
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(order)
        numbers, coordinates, _ = gmsh.model.mesh.getNodes()
        width = {1: 4, 2: 10, 3: 20}[order]
        cells = gmsh.model.mesh.getElements(3)[2][0].reshape(-1, width).astype(np.int64) - 1
    finally:
        gmsh.finalize()
    points = coordinates.reshape(-1, 3)[np.argsort(numbers)]
    inside = (np.linalg.norm(points[cells[:, :4]], axis=2) < RADIUS + 1e-6).all(axis=1)
    return points, cells[:, cpp.io.perm_gmsh(meshes.CellType.tetrahedron, width)], np.where(inside, 1, 2)


def ball_mesh(comm=MPI.COMM_SELF, size=1.0, order=1, partition="graph"):
    """Return a mesh of `ball_arrays` and its tags, dealt to the ranks in one of several ways."""
    points, cells, tags = ball_arrays(size, order)
    element = basix.ufl.element("P", "tetrahedron", order, basix.LagrangeVariant.equispaced, shape=(3,))
    middles = np.linalg.norm(points[cells[:, :4]].mean(axis=1), axis=1)
    owners = {
        "scattered": np.random.default_rng(0).integers(comm.size, size=len(cells)),
        "onion": np.digitize(middles, RADIUS + size * np.array([0.0, 0.4, 0.9])) % comm.size,
        "last": np.full(len(cells), comm.size - 1),
    }
    own = slice(None if comm.rank == 0 else 0)
    if partition in owners:
        table = cpp.graph.AdjacencyList_int32(owners[partition][own].astype(np.int32).reshape(-1, 1))

        def partitioner(*_):
            return table
    else:
        mode = meshes.GhostMode.shared_facet if partition == "ghosted" else meshes.GhostMode.none
        partitioner = cell_partitioner(mode)
    mesh = create_mesh(comm, cells[own], element, points[own], partitioner)
    return mesh, tagged(mesh, tags[mesh.topology.original_cell_index])


def tagged(mesh, values):
    return meshes.meshtags(mesh, 3, np.arange(len(values), dtype=np.int32), np.asarray(values, np.int32))


def nodal(space, field, inside):
    """Return a function with these values on one side of the sphere, and NaN on the other."""
    u = fem.Function(space)
    points = space.tabulate_dof_coordinates()
    depth = RADIUS - np.linalg.norm(points, axis=1)
    sag = 0.2 if coordinate_element(space.mesh.geometry).degree == 1 else 2e-3
    keep = depth > -sag if inside else depth < sag
    u.x.array[:] = np.nan
    if keep.any():
        u.x.array[keep] = field(points[keep])
    return u


def ball_functions(mesh, degree):
    """Return Kirkwood's φ in the solvent, and his φ − φ_c in the solute."""
    space = fem.functionspace(mesh, ("P", degree))
    return nodal(space, lambda x: BALL.solvent(x)[0], False), nodal(
        space, lambda x: BALL.reaction(x)[0], True
    )


def recovered(solvent, solute, tags, medium=SALT, **options):
    """Return a recovery with its fits, which the public functions do not hand out."""
    settings = RecoverySettings(**options)
    interface = find_interface(solvent.function_space.mesh, tags, 1, 2)
    fitter = Fitter(interface, {"solvent": solvent.function_space, "solute": solute.function_space}, settings)
    values = {"solvent": solvent.x.array, "solute": solute.x.array}
    return fitter.recover(Problem(ATOMS, medium, settings), values)


def filled(mesh, degree, field):
    """Return a function with the values of `field` at all nodes."""
    u = fem.Function(fem.functionspace(mesh, ("P", degree)))
    u.x.array[:] = field(u.function_space.tabulate_dof_coordinates())
    return u


def layered_box(comm=MPI.COMM_SELF, cells=(4, 4, 12)):
    """Return a box with a slab of solute at |z| < 2, and the tags 7 below it and 2 above it."""
    box = meshes.create_box(comm, [[-2, -2, -6], [2, 2, 6]], cells)
    heights = box.geometry.x[cell_nodes(box.geometry), 2].mean(axis=1)
    return box, tagged(box, np.array([7, 1, 2])[np.digitize(heights, (-2, 2))])
