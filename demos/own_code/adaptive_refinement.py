"""Zienkiewicz-Zhu adaptivity in a user's own solver, from `recover_gradient` and `MolecularMesh.refine`.

A dielectric ball of radius a in salt water carries a patch of surface charge σ around its north pole:

    ∫ ε ∇φ·∇v + ∫_solvent ε κ² φ v = 4πK ∫_Γ σ v,    σ = σ₀ Σ (2n + 1) tⁿ Pₙ(cos θ).

With G the recovered gradient, each cell's error indicator is η² = ∫ ε |G − ∇φ_h|². The cells that hold
half of Σ η² are refined. The exact solution is a series, so the table has the true error in the same norm,
and the effectivity, which is the estimated error over the true one.

mpirun -n 2 python demos/own_code/adaptive_refinement.py
"""

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.polynomial import legendre
from study.coulomb import COULOMB
from study.linear import GroundedSystem, assembled
from study.tables import arguments, publish

import egr_fem

WORLD = MPI.COMM_WORLD
SOLUTE, SOLVENT = 1, 2
SURFACE, BOUNDARY = 1, 2

RADIUS = 4.0
SIGMA = 1e-3  # σ₀, in e/Å²
SHARPNESS = 0.8  # t; the patch is about (1 − t) a wide
ORDERS = 70  # Further terms of the series are below 10⁻⁴ of the first.
MARKED = 0.5
MEDIUM = egr_fem.Medium(eps_solute=2, eps_solvent=80, kappa=0.3)


def surface_charge(cosine):
    """Return the sum of the series for σ, for arrays and for UFL expressions."""
    return SIGMA * (1 - SHARPNESS**2) * (1 - 2 * SHARPNESS * cosine + SHARPNESS**2) ** -1.5


def solve(data, dx):
    """Return the finite element solution of degree 2."""
    space = fem.functionspace(data.mesh, ("Lagrange", 2))
    trial = ufl.TrialFunction(space)
    test = ufl.TestFunction(space)
    stiffness = ufl.dot(ufl.grad(trial), ufl.grad(test))
    left = MEDIUM.eps_solute * stiffness * dx(SOLUTE)
    left += MEDIUM.eps_solvent * (stiffness + MEDIUM.kappa**2 * trial * test) * dx(SOLVENT)
    x = ufl.SpatialCoordinate(data.mesh)
    sigma = surface_charge(x[2] / ufl.sqrt(ufl.dot(x, x)))
    dS = ufl.Measure("dS", data.mesh, subdomain_data=data.facet_tags, metadata={"quadrature_degree": 8})
    load = assembled(4 * np.pi * COULOMB * (sigma * test)("+") * dS(SURFACE))
    far = fem.locate_dofs_topological(space, 2, data.facet_tags.find(BOUNDARY))
    return GroundedSystem(left, far).solve(load.x.array)


def squared_indicators(data, dx, u):
    """Return η² in each cell that this rank owns."""
    recovered = egr_fem.recover_gradient(u, data.cell_tags, None, MEDIUM)
    space = fem.functionspace(data.mesh, ("DG", 0))
    square = ufl.inner(recovered - ufl.grad(u), recovered - ufl.grad(u)) * ufl.TestFunction(space)
    by_cell = assembled(MEDIUM.eps_solute * square * dx(SOLUTE) + MEDIUM.eps_solvent * square * dx(SOLVENT))
    return by_cell.x.array[space.dofmap.list[: data.mesh.topology.index_map(3).size_local, 0]]


def marked_cells(squares):
    """Return this rank's share of the fewest cells that hold `MARKED` of the total, after Dörfler."""
    ordered = np.sort(np.concatenate(WORLD.allgather(squares)))[::-1]
    threshold = ordered[np.searchsorted(ordered.cumsum(), MARKED * ordered.sum())]
    return np.flatnonzero(squares >= threshold)


def exact_gradient(points, inside):
    """Return the gradient (n, 3) of the series at (n, 3) points, which are all on one side."""
    r = np.linalg.norm(points, axis=1)
    outward = points / r[:, None]
    cosine = outward[:, 2]
    radial = np.zeros(len(r))
    polar = np.zeros(len(r))
    # `ratio` is k_{n+1}/k_n of the modified spherical Bessel functions at r, and at a in its last place.
    x = MEDIUM.kappa * np.append(r, RADIUS)
    ratio = 1 + 1 / x
    decay = np.exp(-x) / x
    for n in range(ORDERS):
        slope = n - x * ratio  # d ln k_n / d ln r
        size = 4 * np.pi * COULOMB * SIGMA * (2 * n + 1) * SHARPNESS**n * RADIUS
        size /= MEDIUM.eps_solute * n - MEDIUM.eps_solvent * slope[-1]
        shape = size * ((r / RADIUS) ** n if inside else decay[:-1] / decay[-1]) / r
        polynomial = legendre.Legendre.basis(n)
        radial += shape * (n if inside else slope[:-1]) * polynomial(cosine)
        polar += shape * polynomial.deriv()(cosine)
        decay *= ratio
        ratio = 1 / ratio + (2 * n + 3) / x
    return radial[:, None] * outward + polar[:, None] * ([0, 0, 1] - cosine[:, None] * outward)


def true_error(data, u):
    """Return the norm (∫ ε |∇φ − ∇φ_h|²)^½."""
    points, weights = basix.make_quadrature(basix.CellType.tetrahedron, 4)
    volume = abs(ufl.JacobianDeterminant(data.mesh))
    values = fem.Expression(ufl.as_vector([*ufl.SpatialCoordinate(data.mesh), *ufl.grad(u), volume]), points)
    total = 0.0
    for tag, eps in ((SOLUTE, MEDIUM.eps_solute), (SOLVENT, MEDIUM.eps_solvent)):
        cells = data.cell_tags.find(tag)
        cells = cells[cells < data.mesh.topology.index_map(3).size_local]
        if len(cells):
            table = values.eval(data.mesh, cells).reshape(-1, 7)
            squares = np.sum((table[:, 3:6] - exact_gradient(table[:, :3], tag == SOLUTE)) ** 2, axis=1)
            total += eps * squares @ (table[:, 6] * np.tile(weights, len(cells)))
    return np.sqrt(WORLD.allreduce(total))


def refinements(first, steps, mark):
    """Yield the unknowns, the true error and the estimated error on each mesh in turn."""
    data = first
    for step in range(steps + 1):
        dx = ufl.Measure("dx", data.mesh, subdomain_data=data.cell_tags, metadata={"quadrature_degree": 4})
        u = solve(data, dx)
        squares = squared_indicators(data, dx, u)
        estimate = np.sqrt(WORLD.allreduce(squares.sum()))
        yield u.function_space.dofmap.index_map.size_global, true_error(data, u), estimate
        if step < steps:
            data = data.refine(mark(squares))


args = arguments(__doc__)
# The mesh is made for a far larger charge, so that its grounded boundary adds no error.
coarse = egr_fem.molecular_mesh(egr_fem.Atoms([[0, 0, 0]], [1000], [RADIUS]), MEDIUM, h=1.4)
uniform = list(refinements(coarse, 1 if args.small else 2, lambda squares: np.arange(len(squares))))
adaptive = list(refinements(coarse, 2 if args.small else 5, marked_cells))

errors = [{"unknowns": dofs, "uniform": error, "adaptive": None} for dofs, error, _ in uniform]
errors += [{"unknowns": dofs, "uniform": None, "adaptive": error} for dofs, error, _ in adaptive]
title = "The error of the gradient in the energy norm, under uniform and adaptive refinement"
publish(args.out, "adaptive_refinement", title, errors, ["uniform", "adaptive"])
ratios = [{"unknowns": dofs, "effectivity": estimate / error} for dofs, error, estimate in adaptive]
title = "The effectivity of the Zienkiewicz-Zhu indicator on the adapted meshes"
publish(args.out, "effectivity", title, ratios, ["effectivity"], ylabel="estimated / true", yscale="linear")
