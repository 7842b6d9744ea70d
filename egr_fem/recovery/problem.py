"""What a recovery is asked to do, checked once for meshes and for samples."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from egr_fem.model.atoms import Atoms
from egr_fem.model.medium import Medium
from egr_fem.model.settings import REGULARIZATIONS, RecoverySettings, options_of
from egr_fem.recovery.basis import solute_basis, solvent_basis
from egr_fem.recovery.jumps import JumpConditions, Jumps, Targets, singular_from_jumps
from egr_fem.recovery.sides import Nodes, Side
from egr_fem.recovery.weights import taper_for
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.errors import InputError, require_choice
from egr_fem.summation.coulomb import singular_field

UNITS = ("kcal/mol/e", "kT/e")
SIDES = ("solvent", "solute")


@dataclass(frozen=True)
class Problem:
    """The model, the settings of the fits, and what the given values stand for."""

    atoms: Atoms
    medium: Medium
    settings: RecoverySettings
    regularization: str = "solute"
    jumps: Jumps | None = None
    unit: str = UNITS[0]

    def __post_init__(self) -> None:
        if not isinstance(self.atoms, Atoms) or not isinstance(self.medium, Medium):
            raise InputError("atoms must be an egr_fem.Atoms, and medium an egr_fem.Medium")
        require_choice("regularization", self.regularization, ("none", *REGULARIZATIONS))
        require_choice("unit", self.unit, UNITS)
        if self.jumps is None:
            return
        if not (isinstance(self.jumps, tuple | list) and [*map(callable, self.jumps)] == [True, True]):
            raise InputError("jumps must be a pair of functions, g(points) and h(points, normals)")
        if self.regularization != "solute":
            raise InputError("jumps and regularization conflict: give only one of them")

    @classmethod
    def from_arguments(cls, arguments: dict[str, Any]) -> "Problem":
        """Sort a public function's `locals()` into the settings and the rest, and check them."""
        own = options_of(cls, arguments)
        fitting = options_of(RecoverySettings, arguments)
        if unknown := arguments["unknown"]:
            known = [name for name in fitting | own if name not in ("atoms", "medium")]
            raise InputError(f"unknown option {min(unknown)!r}; the options are {', '.join(known)}")
        return cls(settings=RecoverySettings(**fitting), **own)

    @property
    def sides(self) -> tuple[str, ...]:
        """The sides that the procedure fits."""
        return (self.settings.procedure,) if self.settings.procedure in SIDES else SIDES

    @property
    def scale(self) -> float:
        """The values' unit in kcal/(mol e)."""
        return self.medium.kt if self.unit == "kT/e" else 1.0

    def values(self, name: str, stored: Floats, harmonic: Floats | None) -> Floats:
        """Return a side's values in kcal/(mol e), with φ_h added back in the solute."""
        if harmonic is not None and self.regularization != "harmonic":
            raise InputError('harmonic= is only for regularization="harmonic"')
        if name == "solute" and self.regularization == "harmonic":
            if harmonic is None:
                raise InputError('regularization="harmonic" needs the harmonic part φ_h, as harmonic=')
            if harmonic.shape != stored.shape:
                raise InputError("harmonic= must have a value at each of the solute's nodes")
            stored = stored + harmonic
        return self.scale * np.asarray(stored, float)

    def side(
        self, name: str, nodes: Nodes, targets: Targets, element_degree: int, smoothed: bool = False
    ) -> Side:
        """Return the basis and the known terms of one side; `smoothed` is as for `Fitter`."""
        solved_degree = element_degree - smoothed
        medium = self.medium
        settings = self.settings
        tapers: Floats = np.zeros(len(targets.points))
        if settings.method == "harmonic":
            tapers = taper_for(targets.roughness, element_degree)
        if name == "solute":
            basis = solute_basis(targets.points, settings, solved_degree)._replace(tapers=tapers)
            return Side(name, nodes, basis, targets.normals, self.shift(name))
        kappa = 0.0 if medium.stern else medium.kappa
        basis = solvent_basis(targets.points, settings, solved_degree, self.atoms, kappa)._replace(
            tapers=tapers
        )
        nonlinear = medium if medium.nonlinear and basis.kappa else None
        return Side(name, nodes, basis, targets.normals, self.shift(name), nonlinear)

    def shift(self, name: str) -> Callable[[Floats], Floats] | None:
        """Return the ±φ_c that a side's values lack, if their regularization leaves any."""
        regularization, sign = ("none", -1) if name == "solute" else ("global", 1)
        if self.regularization != regularization:
            return None
        return lambda points: sign * singular_field(points, self.atoms, self.medium.eps_solute)[0]

    def jump_conditions(self, targets: Targets) -> JumpConditions:
        """Return the interface conditions at the targets."""
        eps = self.medium.eps_solute
        procedure = self.settings.procedure
        if procedure == "solvent":
            singular: Floats = np.zeros((len(targets.points), 4))
        elif self.jumps is None:
            singular = np.column_stack(singular_field(targets.points, self.atoms, eps))
        else:
            singular = self.scale * singular_from_jumps(self.jumps, targets, eps, procedure != "coupled")
        return JumpConditions(targets, singular, self.medium, self.settings)
