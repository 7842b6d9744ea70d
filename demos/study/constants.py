"""Reading and replacing the package's tuned constants by name, and the molecules that they are tuned on.

The constants are not part of the public interface. One is named as "module:NAME", where the module is given
relative to egr_fem. An entry of a dictionary with integer keys is named as "module:NAME:key".
"""

from contextlib import contextmanager
from importlib import import_module

import egr_fem
from study.jobs import EXAMPLES
from study.tables import MOLECULES


def present(name):
    """Return the present value of the constant with this name."""
    module, attribute, *key = name.split(":")
    value = getattr(import_module(f"egr_fem.{module}"), attribute)
    return value[int(key[0])] if key else value


@contextmanager
def replaced(name, value):
    """Give a constant another value within a `with` block. Compiled kernels keep the old value."""
    module, attribute, *key = name.split(":")
    variables = vars(import_module(f"egr_fem.{module}"))
    before = variables[attribute]
    variables[attribute] = before | {int(key[0]): value} if key else value
    try:
        yield
    finally:
        variables[attribute] = before


def molecules():
    """Return small molecules and fragments by name, with charges and radii from five different sources."""
    return {
        "arginine": egr_fem.read_pqr(MOLECULES / "amino_acids/ARG.pqr"),
        "ligand of PKA": egr_fem.read_pqr(EXAMPLES / "pka-lig/bx6_7_lig_apbs.pqr"),
        "piece of 1AJJ": _first(70, "bem/test_proteins/1ajj.pqr"),
        "piece of HCA": _first(60, "hca-bind/hca.pqr"),
        "piece of RNA": _first(66, "protein-rna/model_outBoxB19.pqr"),
    }


def _first(count, name):
    """Return the first `count` atoms of a PQR file in apbs-data."""
    atoms = egr_fem.read_pqr(EXAMPLES / name)
    return egr_fem.Atoms(atoms.positions[:count], atoms.charges[:count], atoms.radii[:count])
