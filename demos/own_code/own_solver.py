"""An ordinary DOLFINx Poisson-Boltzmann script on our mesh of a peptide; five marked lines add recovery.

The unknown u is continuous. It is φ in the solvent and φ − φ_c + L in the solute, where φ_c is the atoms'
Coulomb potential, and L equals φ_c at the nodes of the molecular surface Γ and zero at all others:

    ∫ ε ∇u·∇v + ∫_solvent ε κ² u v = ε_solute (∫_solute ∇L·∇v − ∫_Γ v ∂ₙφ_c)

`egr_fem.solve` solves the same problem on the same mesh, and the table gives the differences.

mpirun -n 2 python demos/own_code/own_solver.py
"""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from scipy.spatial import KDTree
from study.coulomb import COULOMB, coulomb_field
from study.tables import MOLECULES, arguments, publish

import egr_fem  # recovery, 1

WORLD = MPI.COMM_WORLD
SOLUTE, SOLVENT = 1, 2
SURFACE, BOUNDARY = 1, 2
KRYLOV = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10, "ksp_error_if_not_converged": True}
# DOLFINx 0.9 chooses the prefix of PETSc's options itself, and later releases ask for one.
PREFIX = {} if dolfinx.__version__.startswith("0.9.") else {"petsc_options_prefix": "pb"}


def on_surface(data, element, values_at):
    """Return a function that takes the given values at its nodes on Γ, and is zero at all others."""
    space = fem.functionspace(data.mesh, element)
    nodes = fem.locate_dofs_topological(space, 2, data.facet_tags.find(SURFACE))
    function = fem.Function(space)
    by_node = function.x.array.reshape(-1, *space.value_shape)
    by_node[nodes] = values_at(space.tabulate_dof_coordinates()[nodes])
    return function


def solve(data, atoms, medium):
    """Return φ for the solvent, φ − φ_c for the solute, and the solvation energy."""
    eps_in = medium.eps_solute
    eps_out = medium.eps_solvent
    lifting = on_surface(data, ("Lagrange", 2), lambda x: coulomb_field(x, atoms, eps_in)[0])
    slope = on_surface(data, ("Lagrange", 4, (3,)), lambda x: coulomb_field(x, atoms, eps_in)[1])

    # Either side of an inner facet may be "+", so an indicator picks the normal out of the solute.
    inside = fem.Function(fem.functionspace(data.mesh, ("DG", 0)))
    inside.x.array[inside.function_space.dofmap.list[data.cell_tags.find(SOLUTE)]] = 1.0
    normal = ufl.jump(inside, ufl.FacetNormal(data.mesh))

    space = lifting.function_space
    trial = ufl.TrialFunction(space)
    test = ufl.TestFunction(space)
    dx = ufl.Measure("dx", data.mesh, subdomain_data=data.cell_tags, metadata={"quadrature_degree": 4})
    dS = ufl.Measure("dS", data.mesh, subdomain_data=data.facet_tags, metadata={"quadrature_degree": 6})
    stiffness = ufl.dot(ufl.grad(trial), ufl.grad(test))
    left = eps_in * stiffness * dx(SOLUTE)
    left += eps_out * (stiffness + medium.kappa**2 * trial * test) * dx(SOLVENT)
    load = eps_in * ufl.dot(ufl.grad(lifting), ufl.grad(test)) * dx(SOLUTE)
    load -= eps_in * ufl.dot(slope("+"), normal) * test("+") * dS(SURFACE)

    # The boundary lies where the salt has all but screened the molecule.
    far = fem.locate_dofs_topological(space, 2, data.facet_tags.find(BOUNDARY))
    grounded = fem.dirichletbc(0.0, far, space)
    u = LinearProblem(left, load, bcs=[grounded], petsc_options=KRYLOV, **PREFIX).solve()

    reaction = fem.Function(space)
    reaction.x.array[:] = u.x.array - lifting.x.array
    # By Green's identity, the load gives 4πK Σ qᵢ w(yᵢ) for any w that is harmonic in the solute.
    work = WORLD.allreduce(fem.assemble_scalar(fem.form(ufl.action(load, reaction))))
    return u, reaction, work / (8 * np.pi * COULOMB)


def gradient_difference(field, other):
    """Compare two fields on the same facets, which the ranks may share out differently."""
    points = np.vstack(WORLD.allgather(other.points))
    gradients = np.vstack(WORLD.allgather(other.grad_solvent))
    _, same = KDTree(points).query(field.points)
    return field.error("grad_solvent", gradients[same], WORLD).relative


args = arguments(__doc__)
path = MOLECULES / ("amino_acids/ASP.pqr" if args.small else "peptide.pqr")
atoms = egr_fem.read_pqr(path)  # recovery, 2
medium = egr_fem.Medium(eps_solute=2, eps_solvent=80, kappa=0.125)  # recovery, 3

rows = []
for h in (0.8,) if args.small else (1.0, 0.8, 0.65):
    data = egr_fem.molecular_mesh(atoms, medium, h=h)
    u, reaction, energy = solve(data, atoms, medium)

    field = egr_fem.recover(u, data.cell_tags, atoms, medium, solute=reaction)  # recovery, 4
    force = egr_fem.atom_forces(field, atoms, medium).total  # recovery, 5

    peer = egr_fem.solve(atoms, medium, h=h, forces=True)
    rows.append(
        {
            "h (Å)": h,
            "own energy": f"{energy:.2f}",
            "egr_fem's": f"{peer.solvation_energy:.2f}",
            "energy": abs(energy / peer.solvation_energy - 1),
            "gradient": gradient_difference(field, peer.field),
            "forces": float(np.linalg.norm(force - peer.forces.total) / np.linalg.norm(peer.forces.total)),
        }
    )
title = (
    f"A user's own solver on {path.name}: energies in kcal/mol, and relative differences from egr_fem.solve"
)
publish(
    args.out,
    "own_solver",
    title,
    rows,
    ["energy", "gradient", "forces"],
    ylabel="difference",
    xscale="linear",
)
