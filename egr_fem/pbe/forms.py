"""Compiling and assembling the forms that are written in UFL."""

import atexit
import shutil
import tempfile
from functools import cache
from pathlib import Path

from petsc4py import PETSc

import ufl
from dolfinx import fem, jit
from dolfinx.cpp.fem import petsc

from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.errors import NumericalError
from egr_fem.runtime.jit.kernel_cache import say_once

JIT = {"timeout": 120, "cffi_extra_compile_args": ["-O2", "-g0"]}
"""Another run may be compiling the same form into the shared cache, so wait for it that many seconds."""


def as_metadata(rule: tuple[Floats, Floats]) -> dict[str, str | Floats]:
    """Return a rule in the form that UFL's measures take."""
    return {"quadrature_rule": "custom", "quadrature_points": rule[0], "quadrature_weights": rule[1]}


def compile_form(form: ufl.Form) -> fem.Form:
    """Compile a form, or load it from the cache. Collective."""
    try:
        return fem.form(form, jit_options=JIT | {"cache_dir": _cache_folder()})
    except MemoryError:
        raise
    except Exception as problem:  # cffi, setuptools and DOLFINx each have their own kinds.
        raise NumericalError(
            "compiling the nonlinear forms failed. Every rank needs Python.h and a C compiler, which "
            f"CC may name; if an earlier run was killed, remove its file from {_cache_folder()}: {problem}"
        ) from problem


@cache
def _cache_folder() -> Path:
    """Return DOLFINx's folder for compiled forms or, if that cannot be written, one for this run alone."""
    folder = Path(str(jit.get_options()["cache_dir"]))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        say_once(
            f"{folder} cannot be written, so every run compiles its forms; give a writable XDG_CACHE_HOME"
        )
        folder = Path(tempfile.mkdtemp(prefix="egr-fem-forms-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def add_to_matrix(matrix: PETSc.Mat, form: fem.Form) -> None:
    """Add a bilinear form to a matrix that has its sparsity. Collective."""
    # The module dolfinx.fem.petsc is avoided, since h5py cannot be imported after it; see `admit_h5py`.
    arguments = form._cpp_object, fem.pack_constants(form), fem.pack_coefficients(form)
    petsc.assemble_matrix(matrix, *arguments, [], False)
    matrix.assemble()
