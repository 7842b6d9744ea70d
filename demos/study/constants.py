"""Reading and replacing the package's tuned constants by name, and the molecules that they are tuned on.

The constants are no part of the public interface. A name is "module:NAME", or "module:NAME:key" in a table.
"""

from contextlib import contextmanager
from importlib import import_module

import egr_fem
from study.jobs import EXAMPLES
from study.tables import MOLECULES


def present(name):
    """Return a constant's value."""
    module, attribute, *key = name.split(":")
    value = getattr(import_module(f"egr_fem.{module}"), attribute)
    return value[int(key[0])] if key else value


@contextmanager
def replaced(name, value):
    """Give a constant another value for a block. That has no effect on one that a kernel reads."""
    module, attribute, *key = name.split(":")
    variables = vars(import_module(f"egr_fem.{module}"))
    before = variables[attribute]
    variables[attribute] = before | {int(key[0]): value} if key else value
    try:
        yield
    finally:
        variables[attribute] = before


def molecules():
    """Return small molecules and pieces, with charges and radii from five sources."""
    return {
        "arginine": egr_fem.read_pqr(MOLECULES / "amino_acids/ARG.pqr"),
        "ligand of PKA": egr_fem.read_pqr(EXAMPLES / "pka-lig/bx6_7_lig_apbs.pqr"),
        "piece of 1AJJ": _first(70, "bem/test_proteins/1ajj.pqr"),
        "piece of HCA": _first(60, "hca-bind/hca.pqr"),
        "piece of RNA": _first(66, "protein-rna/model_outBoxB19.pqr"),
    }


def _first(count, name):
    atoms = egr_fem.read_pqr(EXAMPLES / name)
    return egr_fem.Atoms(atoms.positions[:count], atoms.charges[:count], atoms.radii[:count])
