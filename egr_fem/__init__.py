"""Poisson-Boltzmann energies, surface fields and forces by enriched gradient recovery.

Units are Å, e, kcal/mol, mol/L and K throughout. Names load on first use, so that the command
starts at once and recovery alone never loads a meshing library.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from egr_fem.analysis.forces import atom_forces
    from egr_fem.api import binding, molecular_mesh, solve
    from egr_fem.io.formats.pqr import read_pqr
    from egr_fem.io.molecule import read
    from egr_fem.io.results.store import load, save
    from egr_fem.model.atoms import Atoms
    from egr_fem.model.field import SurfaceField
    from egr_fem.model.medium import Medium
    from egr_fem.model.result import Binding, Forces, Result
    from egr_fem.model.series import Series
    from egr_fem.openmm import openmm_force
    from egr_fem.recovery.api import Recovery, recover
    from egr_fem.recovery.at_points import recover_at
    from egr_fem.recovery.forms import surface_functions
    from egr_fem.recovery.samples import recover_points, recover_samples
    from egr_fem.runtime.errors import InputError, NumericalError
    from egr_fem.solver.solver import Solver
    from egr_fem.trajectories.api import trajectory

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
    "Series",
    "Solver",
    "SurfaceField",
    "atom_forces",
    "binding",
    "load",
    "molecular_mesh",
    "openmm_force",
    "read",
    "read_pqr",
    "recover",
    "recover_at",
    "recover_points",
    "recover_samples",
    "save",
    "solve",
    "surface_functions",
    "trajectory",
]

_HOMES = {
    "model.atoms": ("Atoms",),
    "runtime.errors": ("InputError", "NumericalError"),
    "model.field": ("SurfaceField",),
    "analysis.forces": ("atom_forces",),
    "io.molecule": ("read",),
    "io.formats.pqr": ("read_pqr",),
    "io.results.store": ("load", "save"),
    "model.medium": ("Medium",),
    "recovery.at_points": ("recover_at",),
    "solver.solver": ("Solver",),
    "model.series": ("Series",),
    "trajectories.api": ("trajectory",),
    "openmm": ("openmm_force",),
    "api": ("binding", "molecular_mesh", "solve"),
    "recovery.forms": ("surface_functions",),
    "recovery.api": ("Recovery", "recover"),
    "recovery.samples": ("recover_points", "recover_samples"),
    "model.result": ("Binding", "Forces", "Result"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
