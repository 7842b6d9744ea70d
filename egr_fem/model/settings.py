"""The solver's options. Each is declared once, as a field of the record of the stage that uses it.

The command makes its flags from these declarations, and a test compares the public signatures with them.
This module loads no numerical library, because `--help` needs it.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any, Literal, get_args

from egr_fem.model.option import (
    ALL_CALLS,
    SERIES_CALLS,
    SINGLE_CALLS,
    SOLVING_CALLS,
    declare,
    options_in,
    require_choices,
)
from egr_fem.runtime.errors import InputError, require_count, require_number

FORMAT_VERSION = 3
"""The version of the format in which results and meshes are stored."""

SMALLEST_H = 1e-4
LARGEST_PROBE = 20.0
"""These limits, in Å, lie far beyond any use. They catch a slip of units before it costs hours."""

SMALLEST_CONTACT_H = 0.1
"""A shorter edge at the contact, in Å, would give even a small ligand millions of unknowns."""

MOST_REFINEMENTS = 10
"""Ten refinements make 10⁹ cells of each one, which no machine holds."""

MOST_ADAPTATIONS = 8
"""Each pass may halve the edges at one spot again, and eight take them to a few thousandths of an Å."""

OWN_DEFAULTS: dict[str, dict[str, Any]] = {
    "trajectory": {"h": 0.9},
    "mmpbsa": {"h": 1.4, "contact_h": 0.8, "nonpolar": True},
}
"""These calls have defaults of their own. Most of a binding energy's error cancels between its three solves,
and what is left comes from the contact."""

MMPBSA_EPS_SOLUTE = 1.0
"""MM-PBSA's default permittivity of the solute is that of the simulation's own Coulomb term."""

SurfaceKind = Literal["ses", "sas", "vdw", "mesh"]
Cavities = Literal["solvent", "fill"]
Degree = Literal[1, 2, 3]
Regularization = Literal["global", "harmonic", "solute"]
Method = Literal["ppr", "enriched", "harmonic"]
Procedure = Literal["independent", "solvent", "solute", "coupled"]

SURFACES = get_args(SurfaceKind)[:-1]
"""The surfaces that the atoms define. The further choice, "mesh", stands for a given mesh's own interface."""

DEGREES = get_args(Degree)
REGULARIZATIONS = get_args(Regularization)

NONPOLAR = ("surface_tension", "nonpolar_offset")
"""The options that have an effect only together with `nonpolar`."""


@dataclass(frozen=True)
class MeshSettings:
    """The molecular surface and the size of its triangles. Lengths are in Å.

    `surface` is None only in the result of a solve on a mesh whose interface is not the atoms' surface.
    """

    h: float = declare(0.65, "edge length on the surface, Å", float, "LENGTH", ALL_CALLS)
    surface: SurfaceKind | None = declare(
        "ses",
        "solvent-excluded, solvent-accessible, van der Waals, or that of a given mesh",
        SurfaceKind,
        calls=ALL_CALLS,
    )
    probe: float = declare(1.4, "radius of the solvent, Å", float, "RADIUS", ALL_CALLS)
    cavities: Cavities = declare(
        "solvent", "keep enclosed pockets as solvent, or make them solute", Cavities, calls=ALL_CALLS
    )
    refine: int = declare(
        0, "halve every edge N times, on all ranks; each time makes 8 times the cells", int, "N", ALL_CALLS
    )

    def __post_init__(self) -> None:
        require_number("h", self.h)
        if self.h < SMALLEST_H:
            raise InputError(f"h must be at least {SMALLEST_H:g} Å, not {self.h:g}")
        require_number("the probe radius", self.probe, zero=True)
        if self.probe > LARGEST_PROBE:
            raise InputError(f"the probe radius must be at most {LARGEST_PROBE:g} Å, not {self.probe:g}")
        require_choices(self, may_be_none="surface")
        require_count("refine", self.refine, 0)
        if self.refine > MOST_REFINEMENTS:
            raise InputError(f"refine must be at most {MOST_REFINEMENTS}, not {self.refine}")
        object.__setattr__(self, "refine", int(self.refine))  # Files would store NumPy's integers as floats.

    @property
    def edge(self) -> float:
        """The edge length on the surface after refinement, h / 2^refine, in Å."""
        return self.h / 2**self.refine


@dataclass(frozen=True)
class SolverSettings:
    """The finite element, the treatment of the point charges, and the accuracy to reach."""

    degree: Degree = declare(2, "degree of the elements; cells are curved from 2", Degree, calls=ALL_CALLS)
    regularization: Regularization = declare(
        "solute", "how the point charges are taken out of the equation", Regularization
    )
    tolerance: float | None = declare(
        None, "in place of --h: the relative error of the energy to stay within", float, "T", SOLVING_CALLS
    )
    contact_h: float | None = declare(
        None,
        "edge length where the partners meet, in all three meshes, Å",
        float,
        "LENGTH",
        ("binding", *SERIES_CALLS),
    )
    adapt: int = declare(
        0,
        "mesh again N times, finer where the recovery shows the largest error",
        int,
        "N",
        (*SINGLE_CALLS, "mesh"),
    )

    def __post_init__(self) -> None:
        require_choices(self)
        if self.contact_h is not None:
            require_number("contact_h", self.contact_h)
            if self.contact_h < SMALLEST_CONTACT_H:
                raise InputError(
                    f"contact_h must be at least {SMALLEST_CONTACT_H:g} Å, not {self.contact_h:g}"
                )
        require_count("adapt", self.adapt, 0)
        if self.adapt > MOST_ADAPTATIONS:
            raise InputError(f"adapt must be at most {MOST_ADAPTATIONS}, not {self.adapt}")
        object.__setattr__(self, "adapt", int(self.adapt))
        if self.tolerance is not None:
            require_number("the tolerance", self.tolerance)
            if self.tolerance >= 1:
                raise InputError(
                    f"the tolerance is relative, such as 0.001 for 0.1 %, not {self.tolerance:g}"
                )


@dataclass(frozen=True)
class RecoverySettings:
    """The basis, the sides and the patch of each fit. None leaves a choice to the method and the degree."""

    method: Method = declare("harmonic", "basis of the fits that recover the surface field", Method)
    procedure: Procedure = declare("coupled", "which sides of the surface are fitted", Procedure)
    layers: int | None = declare(None, "layers of cells in a fit's patch", int, "N")
    neighbors: int | None = declare(None, "take this many nearest nodes as the patch instead", int, "N")
    charges: int | None = declare(None, "how many of the nearest charges enrich a fit", int, "N")
    cutoff: float | None = declare(None, "the greatest distance of those charges, Å", float, "LENGTH")
    solute_weight: float | None = declare(None, "weight of the solute's rows in a coupled fit", float, "W")

    def __post_init__(self) -> None:
        require_choices(self)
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
    """The results to compute besides the energy and the surface field.

    The defaults of the nonpolar term are those of Sitkoff, Sharp and Honig (J. Phys. Chem. 98, 1978, 1994),
    as Amber has them.
    """

    forces: bool = declare(False, "the force on each atom, and its parts")
    volume: bool = declare(False, "the potential on the mesh, as volume.vtu")
    dx: float | None = declare(
        None, "the potential on a grid of this spacing in Å, as potential.dx", float, "SPACING"
    )
    estimate_error: bool = declare(False, "solve on a second mesh too, and estimate the errors from both")
    per_atom: bool = declare(
        False, "each atom's and each residue's share of the energies", calls=(*SINGLE_CALLS, *SERIES_CALLS)
    )
    nonpolar: bool = declare(
        False,
        "the accessible area A, and the term γ A + b, apart from the solvation energy",
        calls=SOLVING_CALLS,
    )
    surface_tension: float = declare(0.00542, "γ, kcal/(mol Å²)", float, "GAMMA", SOLVING_CALLS)
    nonpolar_offset: float = declare(0.92, "b, kcal/mol", float, "B", SOLVING_CALLS)

    def __post_init__(self) -> None:
        if self.dx is not None:
            require_number("the dx spacing", self.dx)
        require_number("the surface tension", self.surface_tension, zero=True)
        if not isinstance(self.nonpolar_offset, Real) or not math.isfinite(self.nonpolar_offset):
            raise InputError(f"the nonpolar offset must be a finite number, not {self.nonpolar_offset!r}")


STAGES: tuple[type, ...] = (MeshSettings, SolverSettings, RecoverySettings, OutputSettings)

OPTIONS = {name: option for stage in STAGES for name, option in options_in(stage).items()}
"""The declarations of all options, by name."""


@dataclass(frozen=True)
class Settings:
    """The options with which a result was computed, by stage. `Solver` describes each of them.

    Attributes:
        mesh: The options of the surface and the mesh.
        solver: The options of the finite element solve.
        recovery: The options of the fits.
        output: The options that ask for further results.
    """

    mesh: MeshSettings = field(default_factory=MeshSettings)
    solver: SolverSettings = field(default_factory=SolverSettings)
    recovery: RecoverySettings = field(default_factory=RecoverySettings)
    output: OutputSettings = field(default_factory=OutputSettings)

    @classmethod
    def from_options(cls, **options: Any) -> "Settings":
        """Sort keyword options into their stages, and check them.

        Args:
            **options: Keyword options of `Solver` or `binding`, such as `h=1.0`.
        """
        if unknown := options.keys() - OPTIONS:
            raise InputError(f"unknown option {min(unknown)!r}; the options are {', '.join(OPTIONS)}")
        return cls(*(stage(**options_of(stage, options)) for stage in STAGES))

    def options(self) -> dict[str, Any]:
        """Return the keyword options from which `from_options` makes these settings."""
        return {name: value for stage in vars(self).values() for name, value in vars(stage).items()}


def options_of(stage: type, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of the keyword options that belong to a stage's record."""
    return {member.name: options[member.name] for member in fields(stage) if member.name in options}


def with_defaults(call: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `options` that a user has named, with the call's own defaults for the others."""
    defaults = dict(OWN_DEFAULTS.get(call, {}))
    if "tolerance" in options:
        defaults.pop("h", None)
    return defaults | dict(options)


def named_options(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Check and return the options among a public function's `locals()`, without those left as None.

    The function's catch-all `unknown` is checked too, so that a misspelt keyword raises `InputError`.
    """
    if unknown := arguments.get("unknown", {}).keys() & OPTIONS:
        calls = ", ".join(OPTIONS[min(unknown)].calls)
        raise InputError(f"the option {min(unknown)!r} is for {calls} only")
    named = {name: value for name, value in arguments.items() if name in OPTIONS and value is not None}
    Settings.from_options(**named, **arguments.get("unknown", {}))
    require_agreement(named, arguments.get("mesh") is not None)
    return named


def require_agreement(options: Mapping[str, Any], has_mesh: bool) -> None:
    """Refuse options that conflict with each other, or with a given mesh."""
    if "tolerance" in options and "h" in options:
        raise InputError("tolerance and h conflict: the tolerance chooses h, so give only one of them")
    changed = any(options[name] != OPTIONS[name].default for name in NONPOLAR if name in options)
    if changed and not options.get("nonpolar"):
        raise InputError(
            "the surface tension and the offset belong to the nonpolar term: ask for it with --nonpolar"
        )
    if options.get("surface") == "mesh" and not has_mesh:
        raise InputError("the surface 'mesh' is that of a given mesh, and so needs one")
    if options.get("adapt") and has_mesh:
        raise InputError("adapting makes new meshes, and so cannot be done with a given one")
    if options.get("estimate_error") and has_mesh:
        raise InputError("estimating the error needs a second mesh, and so cannot be done on a given one")
