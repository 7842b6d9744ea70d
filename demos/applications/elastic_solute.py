"""An elastic solute deforms under the recovered pressure and the forces on its charges, until it rests.

The solute is a linear elastic body that carries the charges along. It is at rest in a first state. In a
second, with another salt or other charges, the change of the electrostatic load deforms it. The potential is
solved again on the deformed mesh, and that is repeated until the displacement settles.

Two checks come with it. A charged ball that is put into water shrinks by u = f a / 3K, where f is the
pressure and K the bulk modulus. For a peptide, the loads' work must be what the electrostatic energy loses.
Each displacement is written to an XDMF file, which ParaView shows with its filter Warp By Vector.

mpirun -n 2 python demos/applications/elastic_solute.py
"""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, io
from scipy.optimize import brentq
from scipy.spatial import KDTree
from scipy.special import erf, erfc
from study.coulomb import COULOMB
from study.linear import GroundedSystem, assembled
from study.tables import MOLECULES, arguments, publish

import egr_fem

WORLD = MPI.COMM_WORLD
SOLUTE, SOLVENT = 1, 2
BOUNDARY = 2

GPA = 0.14393  # in kcal/(mol Å³)
# The pressure above a charge at depth d grows as 1/d⁴, so a soft solute collapses onto its shallow charges.
# This one is stiffer than a protein's bulk, as covalent groups are, and its hydrogens are not tiny.
BULK_MODULUS = 30 * GPA
SHEAR_MODULUS = 15 * GPA
SMALLEST_RADIUS = 1.3
SOFTNESS = 1e-6  # The solvent's cells are this much softer. They bear no load, and only follow the solute.
SPREAD = 0.7  # Å. A force on a point would displace it infinitely, so it acts on a Gaussian of this width.
SETTLED = 3e-3  # The solute rests when a further step would be below this fraction of its displacement.
MOST_STEPS = 30


def softened_coulomb(atoms, eps):
    """Return the Coulomb energy of Gaussian charges, and their forces (atoms, 3) less those of point charges.

    At the distance of a bond, the force between point charges belongs to the molecule's own elasticity.
    """
    offsets = atoms.positions[:, None] - atoms.positions
    distances = np.linalg.norm(offsets, axis=2) + np.eye(len(atoms))
    pairs = COULOMB / eps * np.outer(atoms.charges, atoms.charges) * (1 - np.eye(len(atoms))) / distances
    x = distances / (2 * SPREAD)
    lost = erfc(x) + 2 / np.sqrt(np.pi) * x * np.exp(-x * x)
    return np.sum(pairs * erf(x)) / 2, -np.einsum("ij,ijx->ix", pairs * lost / distances**2, offsets)


class ElasticSolute:
    """A mesh whose nodes follow an elastic solute. Displacements and loads are arrays (nodes, 3)."""

    def __init__(self, atoms, medium, h):
        self.data = egr_fem.molecular_mesh(atoms, medium, h=h)
        self.solver = egr_fem.Solver(mesh=self.data, surface="mesh")
        mesh = self.data.mesh
        self.space = fem.functionspace(mesh, ("Lagrange", 2, (3,)))
        self.owned = slice(self.space.dofmap.index_map.size_local)
        self.test = ufl.TestFunction(self.space)
        dx = ufl.Measure("dx", mesh, subdomain_data=self.data.cell_tags, metadata={"quadrature_degree": 4})

        strain = ufl.sym(ufl.grad(ufl.TrialFunction(self.space)))
        stress = BULK_MODULUS * ufl.tr(strain) * ufl.Identity(3) + 2 * SHEAR_MODULUS * ufl.dev(strain)
        power = ufl.inner(stress, ufl.grad(self.test))
        far = fem.locate_dofs_topological(self.space, 2, self.data.facet_tags.find(BOUNDARY))
        self.stiffness = GroundedSystem(power * dx(SOLUTE) + SOFTNESS * power * dx(SOLVENT), far, direct=True)

        # Quadratic cells have the same nodes as the space, in another order.
        self.nodes = self.space.tabulate_dof_coordinates()
        self.order = KDTree(self.nodes).query(mesh.geometry.x)[1]
        self.volumes = assembled(self.test[0] * dx(SOLUTE)).x.array[::3]
        squares = np.sum((atoms.positions[:, None] - self.nodes) ** 2, axis=2)
        self.weights = np.exp(-squares / (2 * SPREAD**2)) * self.volumes
        self.weights /= WORLD.allreduce(self.weights[:, self.owned].sum(axis=1))[:, None]

    def dot(self, first, second):
        """Return the inner product over all ranks."""
        return WORLD.allreduce(np.sum(first[self.owned] * second[self.owned]))

    def at_atoms(self, displacement):
        """Return the displacement (atoms, 3) of the charges."""
        return WORLD.allreduce(self.weights[:, self.owned] @ displacement[self.owned])

    def electrostatics(self, atoms, medium, displacement):
        """Solve on the displaced mesh, and return the electrostatic energy and its load on the nodes."""
        self.data.mesh.geometry.x[:] = (self.nodes + displacement)[self.order]
        atoms = replace(atoms, positions=atoms.positions + self.at_atoms(displacement))
        result = self.solver.solve(atoms, medium, points=atoms.positions)
        on = egr_fem.surface_functions(result.field, self.data.mesh, self.data.cell_tags)
        traction = (on.dielectric_pressure + on.ionic_pressure) * ufl.FacetNormal(self.data.mesh)
        form = ufl.dot(traction, self.test) * on.ds(metadata={"quadrature_degree": 4})
        load = assembled(form, entity_maps=on.entity_maps).x.array.reshape(-1, 3)
        energy, correction = softened_coulomb(atoms, medium.eps_solute)
        forces = -atoms.charges[:, None] * result.points.gradient + correction
        return result.solvation_energy + energy, load + self.weights.T @ forces

    def balanced(self, load):
        """Remove the small net force and torque of a load, which would only move the solute as a whole."""
        modes = [np.tile(axis, (len(self.nodes), 1)) for axis in np.eye(3)]
        modes += [np.cross(axis, self.nodes) for axis in np.eye(3)]
        inertia = [self.volumes[:, None] * mode for mode in modes]
        gram = [[self.dot(mode, other) for other in inertia] for mode in modes]
        return load - np.tensordot(
            np.linalg.solve(gram, [self.dot(mode, load) for mode in modes]), inertia, 1
        )

    def relax(self, atoms, medium, preload):
        """Return the displacement at rest and the number of steps, for a solute that withstands `preload`.

        A full step can overshoot, where the loads resist a soft mode. Aitken's relaxation shortens it.
        """
        displacement = np.zeros_like(self.nodes)
        in_solute = (self.volumes != 0)[:, None]
        relaxation = 1.0
        last = None
        for step in range(1, MOST_STEPS + 1):
            _, load = self.electrostatics(atoms, medium, displacement)
            goal = self.stiffness.solve(self.balanced(load - preload)).x.array.reshape(-1, 3)
            rest = (goal - displacement) * in_solute
            if self.dot(rest, rest) <= SETTLED**2 * self.dot(goal * in_solute, goal):
                return goal, step
            if last is not None:
                relaxation *= self.dot(last, last - rest) / self.dot(last - rest, last - rest)
            displacement = displacement + relaxation * (goal - displacement)
            last = rest
        raise RuntimeError(f"the solute is not at rest after {MOST_STEPS} steps; it may be too soft")

    def work_and_loss(self, atoms, medium, displacement):
        """Return the loads' work over a displacement, by the trapezoidal rule, and the fall of the energy."""
        energy, load = self.electrostatics(atoms, medium, 0 * displacement)
        last_energy, last_load = self.electrostatics(atoms, medium, displacement)
        return np.array([self.dot(load + last_load, displacement) / 2, energy - last_energy])

    def write(self, path, displacement):
        """Write the undeformed mesh with its regions and a displacement. All ranks write together."""
        self.data.mesh.geometry.x[:] = self.nodes[self.order]
        function = fem.Function(self.space, name="displacement")
        function.x.array[:] = displacement.ravel()
        regions = fem.Function(fem.functionspace(self.data.mesh, ("DG", 0)), name="region")
        regions.x.array[regions.function_space.dofmap.list[self.data.cell_tags.indices, 0]] = (
            self.data.cell_tags.values
        )
        path.parent.mkdir(parents=True, exist_ok=True)
        with io.XDMFFile(WORLD, path, "w") as file:
            file.write_mesh(self.data.mesh)
            file.write_function(function)
            file.write_function(regions)


def ball_row(radius, h):
    """Compare a charged ball's change of radius with the closed form."""
    ion = egr_fem.Atoms([[0, 0, 0]], [1], [radius])
    water = egr_fem.Medium(eps_solute=2, eps_solvent=80)
    solute = ElasticSolute(ion, water, h)
    displacement, steps = solute.relax(ion, water, preload=0.0)
    distances = np.linalg.norm(solute.nodes, axis=1)
    on_surface = np.isclose(distances, radius, atol=1e-4)[:, None]
    found = solute.dot(on_surface * solute.nodes / radius, displacement) / solute.dot(on_surface, on_surface)

    def imbalance(u):
        """Born's force on the deformed ball, over the undeformed area, is the pressure f."""
        pressure = -COULOMB * (1 / 2 - 1 / 80) / (2 * (radius + u) ** 2) / (4 * np.pi * radius**2)
        return u - pressure * radius / (3 * BULK_MODULUS)

    exact = brentq(imbalance, -radius / 3, 0)
    solute.solver.close()
    return {
        "radius (Å)": radius,
        "steps": steps,
        "u (Å)": found,
        "closed form": exact,
        "error": abs(found / exact - 1),
    }


def response_rows(atoms, h, out):
    """Return the response of a molecule at rest in weak salt to strong salt, and to protonated acids."""
    atoms = replace(atoms, radii=np.maximum(atoms.radii, SMALLEST_RADIUS))
    weak = egr_fem.Medium(salt=0.05)
    acidic = np.isin(atoms.names, ["OD1", "OD2", "OE1", "OE2"]) & np.isin(atoms.residues, ["ASP", "GLU"])
    changes = {
        "salt": (atoms, egr_fem.Medium(salt=1.0)),
        "protonation": (replace(atoms, charges=atoms.charges + 0.5 * acidic), weak),
    }
    solute = ElasticSolute(atoms, weak, h)
    _, preload = solute.electrostatics(atoms, weak, np.zeros_like(solute.nodes))
    rows = []
    for name, state in changes.items():
        displacement, steps = solute.relax(*state, preload)
        work, loss = solute.work_and_loss(*state, displacement) - solute.work_and_loss(
            atoms, weak, displacement
        )
        largest = float(np.linalg.norm(solute.at_atoms(displacement), axis=1).max())
        rows.append(
            {
                "change": name,
                "steps": steps,
                "largest move (Å)": largest,
                "work": work,
                "energy lost": loss,
                "mismatch": abs(work / loss - 1),
            }
        )
        solute.write(out / f"elastic_{name}.xdmf", displacement)
    solute.solver.close()
    return rows


args = arguments(__doc__)
rows = [
    ball_row(radius, 1.0 if args.small else 0.65) for radius in ((3.0,) if args.small else (2.5, 3.0, 4.0))
]
title = "A ball with a charge of 1 e shrinks in water"
publish(
    args.out,
    "elastic_ball",
    title,
    rows,
    ["u (Å)", "closed form"],
    ylabel="Å",
    xscale="linear",
    yscale="linear",
)

path = MOLECULES / ("amino_acids/ASP.pqr" if args.small else "peptide.pqr")
rows = response_rows(egr_fem.read_pqr(path), 1.0 if args.small else 0.8, args.out)
title = f"The response of {path.name} to salt from 0.05 to 1 mol/L, and to protonation; energies in kcal/mol"
publish(args.out, "elastic_response", title, rows, ["mismatch"], ylabel="work / energy lost − 1")
