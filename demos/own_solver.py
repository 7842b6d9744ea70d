"""An ordinary DOLFINx Poisson-Boltzmann script, to which five marked lines add recovery.

A charge lies off the centre of a ball in salt water. The unknown is u = φ − φ_c everywhere, with
φ_c the charge's Coulomb potential in the ball's dielectric. Kirkwood's series gives the answer.

mpirun -n 2 python demos/own_solver.py
"""

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.io.gmsh import model_to_mesh
from study.ball import exact_gradient
from study.tables import arguments, publish

import egr_fem  # recovery, 1

RADIUS, FAR, CHARGE, POSITION = 3.0, 30.0, 1.0, np.array([0.0, 0.0, 1.5])
EPS_IN, EPS_OUT, KAPPA, COULOMB = 10.0, 80.0, 0.2, 332.063713
INSIDE, OUTSIDE, BOUNDARY = 1, 2, 3


def make_mesh(h):
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    if MPI.COMM_WORLD.rank == 0:
        shapes = gmsh.model.occ
        outer, ball = shapes.addSphere(0, 0, 0, FAR), shapes.addSphere(0, 0, 0, RADIUS)
        shapes.fragment([(3, outer)], [(3, ball)])
        shapes.synchronize()
        for dim, groups in ((3, (INSIDE, OUTSIDE)), (2, (None, BOUNDARY))):
            by_size = sorted(gmsh.model.getEntities(dim), key=lambda entity: shapes.getMass(*entity))
            for (_, entity), group in zip(by_size, groups, strict=True):
                if group:
                    gmsh.model.addPhysicalGroup(dim, [entity], group)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        gmsh.model.mesh.setSizeCallback(lambda *at: h * (1 + 0.5 * abs(np.linalg.norm(at[2:5]) - RADIUS)))
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(2)
    data = model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0)
    gmsh.finalize()
    return data.mesh, data.cell_tags, data.facet_tags


def solve(mesh, cell_tags, facet_tags):
    space = fem.functionspace(mesh, ("Lagrange", 2))
    u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)
    dx = ufl.Measure("dx", mesh, subdomain_data=cell_tags, metadata={"quadrature_degree": 4})
    offset = x - ufl.as_vector(POSITION)
    singular = COULOMB * CHARGE / (EPS_IN * ufl.sqrt(ufl.dot(offset, offset)))
    stiffness = ufl.dot(ufl.grad(u), ufl.grad(v))
    left = EPS_IN * stiffness * dx(INSIDE) + EPS_OUT * (stiffness + KAPPA**2 * u * v) * dx(OUTSIDE)
    load = (EPS_IN - EPS_OUT) * ufl.dot(ufl.grad(singular), ufl.grad(v)) - EPS_OUT * KAPPA**2 * singular * v
    far, dofs = fem.Function(space), fem.locate_dofs_topological(space, 2, facet_tags.find(BOUNDARY))
    distance = np.linalg.norm(space.tabulate_dof_coordinates()[dofs] - POSITION, axis=1)
    far.x.array[dofs] = COULOMB * CHARGE * (np.exp(-KAPPA * distance) / EPS_OUT - 1 / EPS_IN) / distance
    options = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10, "ksp_error_if_not_converged": True}
    bcs = [fem.dirichletbc(far, dofs)]
    return LinearProblem(
        left, load * dx(OUTSIDE), bcs=bcs, petsc_options=options, petsc_options_prefix="pb"
    ).solve()


args = arguments(__doc__)
rows = []
for h in (1.0,) if args.small else (1.0, 0.7, 0.5):
    mesh, cell_tags, facet_tags = make_mesh(h)
    u = solve(mesh, cell_tags, facet_tags)

    atoms = egr_fem.Atoms([POSITION], [CHARGE], [0.0])  # recovery, 2
    medium = egr_fem.Medium(EPS_IN, EPS_OUT, KAPPA)  # recovery, 3
    field = egr_fem.recover(u, cell_tags, atoms, medium, regularization="global")  # recovery, 4
    force = mesh.comm.allreduce((field.areas * field.dielectric_pressure) @ field.normals)  # recovery, 5

    ppr = egr_fem.recover(
        u, cell_tags, atoms, medium, regularization="global", method="ppr", procedure="solvent"
    )
    exact = exact_gradient(field.points, atoms, RADIUS, medium)
    errors = [found.error("grad_solvent", exact, mesh.comm).relative for found in (ppr, field)]
    rows.append({"h (Å)": h, "PPR": errors[0], "egr_fem": errors[1], "dielectric force, z": force[2]})
title = "A user's own solver: relative L2 error of the surface gradient, and the force in kcal/(mol Å)"
publish(args.out, "own_solver", title, rows, ["PPR", "egr_fem"])
