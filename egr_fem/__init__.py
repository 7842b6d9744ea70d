"""Poisson-Boltzmann energies, surface fields and forces by enriched gradient recovery.

Units are Å, e, kcal/mol, mol/L and K throughout. Each name is imported when it is first used, so that the
command starts at once and recovery alone never loads a meshing library.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

# Type checkers read these imports and `__all__`, and Python reads `_HOMES`. A test keeps the three alike.
if TYPE_CHECKING:
    from egr_fem.analysis.forces import atom_forces
    from egr_fem.api import binding, molecular_mesh, solve, write_mesh
    from egr_fem.dynamics.api import openmm_force
    from egr_fem.io.formats.pqr import read_pqr
    from egr_fem.io.molecule import read
    from egr_fem.io.results.store import load, save
    from egr_fem.meshing.molecular import MolecularMesh
    from egr_fem.model.atoms import Atoms
    from egr_fem.model.diagnostics import Effort, ErrorEstimate, MeshReport
    from egr_fem.model.field import FitCounts, SurfaceError, SurfaceField
    from egr_fem.model.medium import Medium
    from egr_fem.model.membrane import Membrane
    from egr_fem.model.regions import Region
    from egr_fem.model.result import (
        AtomTerms,
        Binding,
        Forces,
        Functions,
        GridField,
        MembraneTerms,
        Nonpolar,
        PointField,
        Result,
        SternField,
        VolumeField,
    )
    from egr_fem.model.series import Series
    from egr_fem.model.settings import Settings
    from egr_fem.recovery.api import Recovery, recover
    from egr_fem.recovery.at_points import recover_at
    from egr_fem.recovery.forms import SurfaceFunctions, surface_functions
    from egr_fem.recovery.gradient import recover_gradient
    from egr_fem.recovery.samples import recover_points, recover_samples
    from egr_fem.runtime.errors import InputError, NumericalError
    from egr_fem.solver.solver import Solver
    from egr_fem.trajectories.api import mmpbsa, trajectory

__version__ = "0.1.0"

__all__ = [
    "AtomTerms",
    "Atoms",
    "Binding",
    "Effort",
    "ErrorEstimate",
    "FitCounts",
    "Forces",
    "Functions",
    "GridField",
    "InputError",
    "Medium",
    "Membrane",
    "MembraneTerms",
    "MeshReport",
    "MolecularMesh",
    "Nonpolar",
    "NumericalError",
    "PointField",
    "Recovery",
    "Region",
    "Result",
    "Series",
    "Settings",
    "Solver",
    "SternField",
    "SurfaceError",
    "SurfaceField",
    "SurfaceFunctions",
    "VolumeField",
    "atom_forces",
    "binding",
    "load",
    "mmpbsa",
    "molecular_mesh",
    "openmm_force",
    "read",
    "read_pqr",
    "recover",
    "recover_at",
    "recover_gradient",
    "recover_points",
    "recover_samples",
    "save",
    "solve",
    "surface_functions",
    "trajectory",
    "write_mesh",
]

_HOMES = {
    "analysis.forces": ("atom_forces",),
    "api": ("binding", "molecular_mesh", "solve", "write_mesh"),
    "dynamics.api": ("openmm_force",),
    "io.formats.pqr": ("read_pqr",),
    "io.molecule": ("read",),
    "io.results.store": ("load", "save"),
    "model.atoms": ("Atoms",),
    "model.diagnostics": ("Effort", "ErrorEstimate", "MeshReport"),
    "model.field": ("FitCounts", "SurfaceError", "SurfaceField"),
    "model.medium": ("Medium",),
    "meshing.molecular": ("MolecularMesh",),
    "model.membrane": ("Membrane",),
    "model.regions": ("Region",),
    "model.result": (
        "AtomTerms",
        "Binding",
        "Forces",
        "Functions",
        "GridField",
        "MembraneTerms",
        "Nonpolar",
        "PointField",
        "Result",
        "SternField",
        "VolumeField",
    ),
    "model.series": ("Series",),
    "model.settings": ("Settings",),
    "recovery.api": ("Recovery", "recover"),
    "recovery.at_points": ("recover_at",),
    "recovery.forms": ("SurfaceFunctions", "surface_functions"),
    "recovery.gradient": ("recover_gradient",),
    "recovery.samples": ("recover_points", "recover_samples"),
    "runtime.errors": ("InputError", "NumericalError"),
    "solver.solver": ("Solver",),
    "trajectories.api": ("mmpbsa", "trajectory"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
