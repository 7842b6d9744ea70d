"""Compiling and assembling the forms that are written in UFL."""

import atexit
import shutil
import tempfile
import warnings
from functools import cache
from pathlib import Path

from petsc4py import PETSc

import ufl
from dolfinx import fem, jit
from dolfinx.cpp.fem import pack_coefficients, pack_constants, petsc

from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.errors import NumericalError
from egr_fem.runtime.jit.kernel_cache import say_once
from egr_fem.runtime.scratch import using_scratch

JIT = {"timeout": 120, "cffi_extra_compile_args": ["-O2", "-g0"]}
"""The options of FFCx's compiler. The timeout is the seconds to wait while another run compiles a form."""


def as_metadata(rule: tuple[Floats, Floats]) -> dict[str, str | Floats]:
    """Return the points and weights of a quadrature rule as the metadata that UFL's measures take."""
    return {"quadrature_rule": "custom", "quadrature_points": rule[0], "quadrature_weights": rule[1]}


def compile_form(form: ufl.Form) -> fem.Form:
    """Compile a form, or load it from the cache. Collective."""
    folder = _cache_folder()
    try:
        with warnings.catch_warnings():
            # The UFL of DOLFINx 0.9 warns of the arrays in a custom quadrature rule, but handles them.
            warnings.filterwarnings("ignore", r"Applying str\(\) to a metadata value")
            return fem.form(form, jit_options=JIT | {"cache_dir": folder})
    except MemoryError:
        raise
    except Exception as problem:  # cffi, setuptools and DOLFINx each raise their own types.
        raise NumericalError(
            "compiling the nonlinear forms failed. Every rank needs Python.h, space in TMPDIR, and a C "
            f"compiler, which CC may name; if an earlier run was killed, remove its file from {folder}: "
            f"{problem}"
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
        with using_scratch():
            folder = Path(tempfile.mkdtemp(prefix="egr-fem-forms-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def add_to_matrix(matrix: PETSc.Mat, form: fem.Form) -> None:
    """Add a bilinear form to a matrix that has its sparsity. Collective."""
    # The module dolfinx.fem.petsc is avoided, since PyPI's h5py fails to import after it; see `admit_h5py`.
    compiled = form._cpp_object
    petsc.assemble_matrix(matrix, compiled, pack_constants(compiled), pack_coefficients(compiled), [], False)
    matrix.assemble()
