"""Conjugate gradients with multigrid: P1 as the first coarse level, and algebraic levels under it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la

from egr_fem.runtime.arrays import Array
from egr_fem.runtime.errors import NumericalError

PREFIX = "egr_"
"""Of our PETSc options; those that the user has set, in PETSC_OPTIONS say, win over ours."""

_KRYLOV = {"ksp_type": "cg", "ksp_rtol": 1e-8, "ksp_max_it": 500}
_ALGEBRAIC = {"pc_type": "gamg", "pc_gamg_threshold": 0.02, "pc_gamg_aggressive_coarsening": 0}
_TWO_LEVEL = {
    "pc_mg_galerkin": "both",
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_max_it": 2,
    "mg_levels_pc_type": "jacobi",
    "mg_coarse_ksp_type": "preonly",
} | {f"mg_coarse_{name}": value for name, value in _ALGEBRAIC.items()}


@contextmanager
def configured(ksp: PETSc.KSP, space: Any) -> Iterator[None]:
    """Make this our solver within the block, for PETSc reads some options only at the first solve."""
    two_level = space.element.basix_element.degree > 1
    options = PETSc.Options(PREFIX)
    ours = {
        k: v for k, v in (_KRYLOV | (_TWO_LEVEL if two_level else _ALGEBRAIC)).items() if k not in options
    }
    for name, value in ours.items():
        options[name] = value
    ksp.setOptionsPrefix(PREFIX)
    if two_level:
        ksp.pc.setType("mg")
        ksp.pc.setMGLevels(2)
        ksp.pc.setMGInterpolation(1, interpolation := _interpolation(space))
        interpolation.destroy()
    ksp.setFromOptions()
    try:
        yield
    finally:
        for name in ours:
            del options[name]


def _interpolation(space: Any) -> PETSc.Mat:
    """Return the matrix from values at the vertices to those at all DOFs, with no stored zero."""
    topology = space.mesh.topology
    dofs = space.dofmap.list
    owned = space.dofmap.index_map.size_local
    points = space.element.basix_element.points
    vertex_map = topology.index_map(0)
    place = np.empty(dofs.max(initial=-1) + 1, np.int64)
    place[dofs.ravel()] = np.arange(dofs.size)
    cell, local = np.divmod(place[:owned], dofs.shape[1])
    weights = np.column_stack([1 - points.sum(axis=1), points])[local]
    vertices = topology.connectivity(3, 0).array.reshape(-1, 4)[cell]
    kept = weights > 1e-12
    start = np.r_[0, kept.sum(axis=1).cumsum()].astype(PETSc.IntType)
    columns = vertex_map.local_to_global(vertices[kept]).astype(PETSc.IntType)
    sizes = (owned, None), (vertex_map.size_local, None)
    return PETSc.Mat().createAIJ(sizes, csr=(start, columns, weights[kept]), comm=space.mesh.comm)


def summed(space: Any, load: Array) -> Any:
    """Return the function that holds the sum of all ranks' loads, ghosts included. Collective."""
    function = fem.Function(space)
    function.x.array[:] = load
    function.x.scatter_reverse(la.InsertMode.add)
    function.x.scatter_forward()
    return function


def solve_linear(matrix: PETSc.Mat, load: Any) -> tuple[Any, int]:
    """Return the solution for a `summed` load, and the number of iterations. Collective."""
    solution = fem.Function(load.function_space)
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    with configured(ksp, load.function_space):
        ksp.solve(load.x.petsc_vec, solution.x.petsc_vec)
    reason = ksp.getConvergedReason()
    iterations = ksp.getIterationNumber()
    ksp.destroy()
    if reason <= 0:
        raise NumericalError(
            f"the linear solve did not converge ({reason_name(ksp, reason)} after {iterations} iterations); "
            "try a slightly different h, or less extreme dielectric constants"
        )
    solution.x.scatter_forward()
    return solution, iterations


def reason_name(solver: Any, reason: int) -> str:
    """Return PETSc's name for the reason why a solver stopped."""
    return next((name for name, code in vars(solver.ConvergedReason).items() if code == reason), str(reason))
