"""What a user chooses, as one small record for each stage. Loads no numerical library."""

import math
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any

from egr_fem.runtime.errors import InputError, require_choice, require_count, require_number

FORMAT_VERSION = 2
"""Of stored results and meshes."""

SMALLEST_H = 1e-4
LARGEST_PROBE = 20.0
"""Å. Limits far beyond any use, which catch a slip of units before it costs hours."""

MOST_REFINEMENTS = 10
"""So many make 10⁹ cells of each one, which no machine holds."""

TRAJECTORY_H = 0.9
"""Å, the default for a trajectory. Most of a binding energy's error cancels between its three solves."""

SURFACES = ("ses", "sas", "vdw")
CAVITIES = ("solvent", "fill")
DEGREES = (1, 2, 3)
REGULARIZATIONS = ("global", "harmonic", "solute")
METHODS = ("ppr", "enriched", "harmonic")
NONPOLAR = ("surface_tension", "nonpolar_offset")
PROCEDURES = ("independent", "solvent", "solute", "coupled")


@dataclass(frozen=True)
class MeshSettings:
    """The molecular surface, and the edge length `h` on it. Lengths are in Å.

    Every edge of the mesh made for `h` is then halved `refine` times.
    `surface` is None only in the result of a solve on a mesh that does not follow the atoms.
    """

    h: float = 0.65
    surface: str | None = SURFACES[0]
    probe: float = 1.4
    cavities: str = "solvent"
    refine: int = 0

    def __post_init__(self) -> None:
        require_number("h", self.h)
        if self.h < SMALLEST_H:
            raise InputError(f"h must be at least {SMALLEST_H:g} Å, not {self.h:g}")
        require_number("the probe radius", self.probe, zero=True)
        if self.probe > LARGEST_PROBE:
            raise InputError(f"the probe radius must be at most {LARGEST_PROBE:g} Å, not {self.probe:g}")
        if self.surface is not None:
            require_choice("surface", self.surface, SURFACES)
        require_choice("cavities", self.cavities, CAVITIES)
        require_count("refine", self.refine, 0)
        if self.refine > MOST_REFINEMENTS:
            raise InputError(f"refine must be at most {MOST_REFINEMENTS}, not {self.refine}")
        object.__setattr__(self, "refine", int(self.refine))  # Files would store NumPy's integers as floats.

    @property
    def edge(self) -> float:
        """The edge length on the surface after refinement, Å."""
        return self.h / 2**self.refine


@dataclass(frozen=True)
class SolverSettings:
    """The finite element, how the point charges are taken out of the equation, and the accuracy to reach.

    `tolerance` is the relative error of the solvation energy to stay within; the solver then picks h.
    """

    degree: int = 2
    regularization: str = "solute"
    tolerance: float | None = None

    def __post_init__(self) -> None:
        require_choice("degree", self.degree, DEGREES)
        require_choice("regularization", self.regularization, REGULARIZATIONS)
        if self.tolerance is not None:
            require_number("the tolerance", self.tolerance)
            if self.tolerance >= 1:
                raise InputError(
                    f"the tolerance is relative, such as 0.001 for 0.1 %, not {self.tolerance:g}"
                )


@dataclass(frozen=True)
class RecoverySettings:
    """The basis, the sides and the patch of each fit; None picks the method's default."""

    method: str = "harmonic"
    procedure: str = "coupled"
    layers: int | None = None
    neighbors: int | None = None
    charges: int | None = None
    cutoff: float | None = None
    solute_weight: float | None = None

    def __post_init__(self) -> None:
        require_choice("method", self.method, METHODS)
        require_choice("procedure", self.procedure, PROCEDURES)
        for name, least in (("layers", 1), ("neighbors", 1), ("charges", 0)):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name), least)
        for name in ("cutoff", "solute_weight"):
            if getattr(self, name) is not None:
                require_number(name, getattr(self, name))
        if self.layers is not None and self.neighbors is not None:
            raise InputError("layers and neighbors conflict: choose the patch by one of them")


@dataclass(frozen=True)
class OutputSettings:
    """What to compute beyond the energy and the surface field.

    `dx` is a grid spacing in Å. The nonpolar term's γ, in kcal/(mol Å²), and b, in kcal/mol, are by default
    those of Sitkoff, Sharp and Honig (J. Phys. Chem. 98, 1978, 1994), as Amber has them.
    """

    forces: bool = False
    volume: bool = False
    dx: float | None = None
    estimate_error: bool = False
    per_atom: bool = False
    nonpolar: bool = False
    surface_tension: float = 0.00542
    nonpolar_offset: float = 0.92

    def __post_init__(self) -> None:
        if self.dx is not None:
            require_number("the dx spacing", self.dx)
        require_number("the surface tension", self.surface_tension, zero=True)
        if not isinstance(self.nonpolar_offset, Real) or not math.isfinite(self.nonpolar_offset):
            raise InputError(f"the nonpolar offset must be a finite number, not {self.nonpolar_offset!r}")


@dataclass(frozen=True)
class Settings:
    """The settings of all stages."""

    mesh: MeshSettings = field(default_factory=MeshSettings)
    solver: SolverSettings = field(default_factory=SolverSettings)
    recovery: RecoverySettings = field(default_factory=RecoverySettings)
    output: OutputSettings = field(default_factory=OutputSettings)

    @classmethod
    def from_options(cls, **options: Any) -> "Settings":
        """Sort flat keyword options into their stages, and check them."""
        known = cls().options()
        if unknown := options.keys() - known:
            raise InputError(f"unknown option {min(unknown)!r}; the options are {', '.join(known)}")
        return cls(
            MeshSettings(**options_of(MeshSettings, options)),
            SolverSettings(**options_of(SolverSettings, options)),
            RecoverySettings(**options_of(RecoverySettings, options)),
            OutputSettings(**options_of(OutputSettings, options)),
        )

    def options(self) -> dict[str, Any]:
        """Return the flat options that `from_options` takes."""
        return {name: value for stage in vars(self).values() for name, value in vars(stage).items()}


def options_of(stage: type, options: dict[str, Any]) -> dict[str, Any]:
    """Return those of the flat options that belong to a stage's record."""
    return {member.name: options[member.name] for member in fields(stage) if member.name in options}


def named_options(arguments: dict[str, Any]) -> dict[str, Any]:
    """Return the options among a public function's `locals()`, without those that were left as None.

    They are checked, and so is its catch-all `unknown`: a misspelt keyword is an `InputError` like any other.
    """
    known = Settings().options()
    named = {name: value for name, value in arguments.items() if name in known and value is not None}
    Settings.from_options(**named, **arguments["unknown"])
    require_agreement(named, arguments.get("mesh") is not None)
    return named


def require_agreement(options: dict[str, Any], has_mesh: bool) -> None:
    """Refuse options that conflict with each other, or with a given mesh."""
    if "tolerance" in options and "h" in options:
        raise InputError("tolerance and h conflict: the tolerance chooses h, so give only one of them")
    default = OutputSettings()
    changed = any(options.get(name, getattr(default, name)) != getattr(default, name) for name in NONPOLAR)
    if changed and not options.get("nonpolar"):
        raise InputError(
            "the surface tension and the offset belong to the nonpolar term: ask for it with --nonpolar"
        )
    if options.get("estimate_error") and has_mesh:
        raise InputError("estimating the error needs a second mesh, and so cannot be done on a given one")
