"""Compiling and assembling the forms that are written in UFL."""

from petsc4py import PETSc

import ufl
from dolfinx import fem
from dolfinx.fem import petsc

from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.errors import NumericalError

JIT = {"timeout": 120, "cffi_extra_compile_args": ["-O2", "-g0"]}
"""Another run may be compiling the same form into the shared cache, so wait for it that many seconds."""


def as_metadata(rule: tuple[Floats, Floats]) -> dict[str, str | Floats]:
    """Return a rule in the form that UFL's measures take."""
    return {"quadrature_rule": "custom", "quadrature_points": rule[0], "quadrature_weights": rule[1]}


def compile_form(form: ufl.Form) -> fem.Form:
    """Compile a form, or load it from the cache. Collective."""
    try:
        return fem.form(form, jit_options=JIT)
    except (TimeoutError, RuntimeError) as problem:
        raise NumericalError(
            "compiling a form failed. It needs a C compiler and Python.h; if an earlier run was killed, "
            f"remove the file that it left in the cache: {problem}"
        ) from problem


def add_to_matrix(matrix: PETSc.Mat, form: fem.Form) -> None:
    """Add a bilinear form to a matrix that has its sparsity. Collective."""
    petsc.assemble_matrix(matrix, form)  # type: ignore[arg-type]  # mypy sees one case of its dispatch
    matrix.assemble()
