"""Poisson-Boltzmann energies, surface fields and forces by enriched gradient recovery.

Units are Å, e, kcal/mol, mol/L and K throughout. Names load on first use, so that the command
starts at once and recovery alone never loads a meshing library.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from egr_fem.atoms import Atoms
    from egr_fem.errors import InputError, NumericalError
    from egr_fem.field import SurfaceField
    from egr_fem.forces import atom_forces
    from egr_fem.io.pqr import read_pqr
    from egr_fem.io.store import load, save
    from egr_fem.medium import Medium
    from egr_fem.pipeline import binding, solve
    from egr_fem.recovery.forms import surface_functions
    from egr_fem.recovery.functions import Recovery, recover
    from egr_fem.recovery.samples import recover_points, recover_samples
    from egr_fem.result import Binding, Forces, Result

__version__ = "0.1.0"

__all__ = [
    "Atoms",
    "Binding",
    "Forces",
    "InputError",
    "Medium",
    "NumericalError",
    "Recovery",
    "Result",
    "SurfaceField",
    "atom_forces",
    "binding",
    "load",
    "read_pqr",
    "recover",
    "recover_points",
    "recover_samples",
    "save",
    "solve",
    "surface_functions",
]

_HOMES = {
    "atoms": ("Atoms",),
    "errors": ("InputError", "NumericalError"),
    "field": ("SurfaceField",),
    "forces": ("atom_forces",),
    "io.pqr": ("read_pqr",),
    "io.store": ("load", "save"),
    "medium": ("Medium",),
    "pipeline": ("binding", "solve"),
    "recovery.forms": ("surface_functions",),
    "recovery.functions": ("Recovery", "recover"),
    "recovery.samples": ("recover_points", "recover_samples"),
    "result": ("Binding", "Forces", "Result"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
