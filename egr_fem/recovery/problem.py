"""The model and the options of a recovery, which are checked in the same way for meshes and for samples."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Literal

import numpy as np

from egr_fem.model.atoms import Atoms
from egr_fem.model.medium import Medium
from egr_fem.model.mesh import SOLUTE, SOLVENT, STERN
from egr_fem.model.regions import Region, regions_of
from egr_fem.model.settings import REGULARIZATIONS, RecoverySettings, Regularization, options_of
from egr_fem.model.units import POISSON
from egr_fem.recovery.basis import solute_basis, solvent_basis
from egr_fem.recovery.ions import NonlinearIons
from egr_fem.recovery.jumps import (
    Coefficient,
    JumpConditions,
    Jumps,
    Targets,
    singular_from_jumps,
    values_at,
)
from egr_fem.recovery.sides import Nodes, Side
from egr_fem.recovery.units import LengthUnit, Unit, length_scale, potential_scale
from egr_fem.recovery.weights import taper_for
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.errors import InputError, require_choice
from egr_fem.summation.coulomb import singular_field

SIDES = ("solvent", "solute")
"""The two sides of the interface. "solvent" stands for whichever region lies outside the solute."""

NO_CHARGES = Atoms([[0, 0, 0]], [0], [0])
"""What `atoms=None` becomes, since `Atoms` cannot be empty."""

Splitting = Literal["none"] | Regularization
type Tags = int | Iterable[int]


@dataclass(frozen=True)
class Problem:
    """The model, the settings of the fits, and the meaning of the given values.

    The attributes are the arguments of `recover`, except for `regions`. That is the whole table of the
    regions outside the solute, in our units and with every permittivity filled in. None stands for the
    table of the solver's own meshes.
    """

    atoms: Atoms
    medium: Medium
    settings: RecoverySettings
    regularization: Splitting = "solute"
    jumps: Jumps | None = None
    unit: Unit = "kcal/mol/e"
    length_unit: LengthUnit = "Å"
    surface_charge: Coefficient = 0.0
    regions: Mapping[int, Region] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.atoms, Atoms) or not isinstance(self.medium, Medium):
            raise InputError("atoms must be an egr_fem.Atoms or None, and medium an egr_fem.Medium")
        require_choice("regularization", self.regularization, ("none", *REGULARIZATIONS))
        potential_scale(self.unit, self.medium)
        length_scale(self.length_unit)
        if not callable(self.surface_charge):
            values_at("surface_charge", self.surface_charge, np.empty((0, 3)))
        if self.jumps is None:
            return
        if not (isinstance(self.jumps, tuple | list) and [*map(callable, self.jumps)] == [True, True]):
            raise InputError("jumps must be a pair of functions, g(points) and h(points, normals)")
        if self.regularization != "solute":
            raise InputError("jumps and regularization conflict: give only one of them")

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> "Problem":
        """Check the `locals()` of a public function, and return the problem that they describe."""
        own = options_of(cls, arguments)
        fitting = options_of(RecoverySettings, arguments)
        if unknown := arguments.get("unknown"):
            known = [name for name in fitting | own if name not in ("atoms", "medium")]
            raise InputError(f"unknown option {min(unknown)!r}; the options are {', '.join(known)}")
        if own["atoms"] is None:
            own["atoms"] = NO_CHARGES
        problem = cls(settings=RecoverySettings(**fitting), **own)
        return replace(problem, regions=_region_table(problem.medium, problem.scale, arguments))

    @property
    def sides(self) -> tuple[str, ...]:
        """The sides that the procedure fits."""
        return (self.settings.procedure,) if self.settings.procedure in SIDES else SIDES

    @property
    def scale(self) -> float:
        """The unit of the given potentials, in kcal/(mol e)."""
        return potential_scale(self.unit, self.medium)

    @property
    def length(self) -> float:
        """The unit of the mesh's coordinates, in Å."""
        return length_scale(self.length_unit)

    def region(self, tag: int) -> Region:
        """Return the region outside the solute that has this tag."""
        return (regions_of(self.medium) if self.regions is None else self.regions)[tag]

    def values(self, name: str, stored: Floats, harmonic: Floats | None) -> Floats:
        """Convert the values of the side `name` to kcal/(mol e), and add φ_h to those of the solute."""
        if harmonic is not None and self.regularization != "harmonic":
            raise InputError('harmonic= is only for regularization="harmonic"')
        if name == "solute" and self.regularization == "harmonic":
            if harmonic is None:
                raise InputError('regularization="harmonic" needs the harmonic part φ_h, as harmonic=')
            if harmonic.shape != stored.shape:
                raise InputError("harmonic= must have a value at each of the solute's nodes")
            stored = stored + harmonic
        return self.scale * np.asarray(stored, float)

    def surface_side(
        self, region: Region | None, nodes: Nodes, targets: Targets, degree: int, p_corrected: bool = False
    ) -> Side:
        """Return `side` for fits on the interface, with tapers that suit its roughness.

        `p_corrected` says that the values were solved for with elements of one degree less than `degree`.
        """
        if self.settings.method != "harmonic":
            return self.side(region, nodes, targets, degree, np.zeros(len(targets.points)))
        side = self.side(region, nodes, targets, degree - p_corrected, taper_for(targets.roughness, degree))
        if region is None or side.basis.radial or self.atoms is not NO_CHARGES:
            return side
        # No pole follows the field's decay from the surface, so one more degree does, as in the solute.
        return replace(side, basis=side.basis._replace(degree=side.basis.degree + 1))

    def side(
        self, region: Region | None, nodes: Nodes, targets: Targets, degree: int, tapers: Floats
    ) -> Side:
        """Return the basis and the known terms of the fits in one region.

        Args:
            region: The region that the nodes lie in, or None for the solute.
            nodes: The source of the patches.
            targets: The t points to fit at.
            degree: The degree of the finite elements that the basis should suit.
            tapers: `Basis.tapers`, (t,).
        """
        if region is None:
            basis = solute_basis(targets.points, self.settings, degree)._replace(tapers=tapers)
            return Side("solute", nodes, basis, targets.normals, self._shift("solute"))
        medium = self.medium
        kappa = ions = None
        if not callable(region.eps):
            assert region.eps
            # The ions are the same in every region that they enter, so εκ² is too.
            kappa = medium.kappa * np.sqrt(medium.eps_solvent / region.eps) if region.ions else 0.0
            if medium.nonlinear and kappa and self.settings.method == "harmonic":
                ions = NonlinearIons(medium, region.eps)
        basis = solvent_basis(targets.points, self.settings, degree, self.atoms, kappa)._replace(
            tapers=tapers
        )
        return Side(
            "solvent", nodes, basis, targets.normals, self._shift("solvent"), ions, region.bulk_potential
        )

    def coulomb_sign(self, name: str) -> int:
        """Return the multiple of φ_c that turns a side's values into what is fitted there.

        The fits are of φ outside the solute, and of φ − φ_c inside it.
        """
        return {("solute", "none"): -1, ("solvent", "global"): 1}.get((name, self.regularization), 0)

    def coulomb(self, points: Floats) -> Floats:
        """Return φ_c and its gradient (n, 4) at (n, 3) points in Å."""
        return np.column_stack(singular_field(points, self.atoms, self.medium.eps_solute))

    def jump_conditions(self, targets: Targets, outside: Region) -> JumpConditions:
        """Return the interface conditions at targets that lie between the solute and the region `outside`."""
        assert outside.eps
        eps_outside = values_at("a region's eps", outside.eps, targets.points)
        if (eps_outside <= 0).any():
            raise InputError(
                f"a region's eps must be positive, but is {eps_outside.min():g} on the interface"
            )
        charge = values_at("surface_charge", self.surface_charge, targets.points)
        eps = self.medium.eps_solute
        procedure = self.settings.procedure
        if procedure == "solvent":
            singular: Floats = np.zeros((len(targets.points), 4))
        elif self.jumps is None:
            singular = self.coulomb(targets.points)
        else:
            singular = self.scale * singular_from_jumps(self.jumps, targets, eps, procedure != "coupled")
            # The flux jump h is ε_p ∂ₙφ_c − 4πKσ, and only its first term belongs to the singular part.
            singular[:, 1:] += (POISSON / eps * charge)[:, None] * targets.normals
        weight = self._solute_weight(eps_outside)
        return JumpConditions(
            targets, singular, self.medium, self.settings, outside, eps_outside, charge, weight
        )

    def _solute_weight(self, eps_outside: Floats) -> Floats:
        """Return the weight (t,) of the solute's rows that gives both sides errors of the same size.

        With point charges the solute's errors are proportional to φ_c, and the weight 2ε_p/(ε_p + ε_s) is
        φ/φ_c for a charge under a plane interface. Without them both sides hold φ, and count alike.
        """
        if self.settings.solute_weight or not (self.atoms.charges.any() or self.jumps):
            return np.full(len(eps_outside), self.settings.solute_weight or 1.0)
        return 2 * self.medium.eps_solute / (self.medium.eps_solute + eps_outside)

    def _shift(self, name: str) -> Callable[[Floats], Floats] | None:
        sign = self.coulomb_sign(name)
        return (lambda points: sign * self.coulomb(points)[:, 0]) if sign else None


def tag_numbers(name: str, tags: Tags) -> set[int]:
    """Return the tags that the argument `name` gave."""
    numbers = list(tags) if isinstance(tags, Iterable) else [tags]
    if not numbers or not all(isinstance(number, Integral) for number in numbers):
        raise InputError(f"{name} must be a whole number or several, not {tags!r}")
    return set(map(int, numbers))


def side_tags(solute_tag: Tags, solvent_tag: Tags) -> tuple[set[int], set[int]]:
    """Return the tags of the solute and those of the solvent, if the two have none in common."""
    solute = tag_numbers("solute_tag", solute_tag)
    solvent = tag_numbers("solvent_tag", solvent_tag)
    if both := solute & solvent:
        raise InputError(f"the tag {min(both)} is given for both the solute and the solvent")
    return solute, solvent


def _region_table(medium: Medium, scale: float, arguments: Mapping[str, Any]) -> dict[int, Region]:
    """Return the medium's regions outside the solute under the user's tags, and then the user's own.

    A call without `stern_tag` only looks beside the solute. There `solvent_tag` names the Stern layer, if
    the medium has one.
    """
    solute, solvent = side_tags(arguments.get("solute_tag", SOLUTE), arguments.get("solvent_tag", SOLVENT))
    renamed = {
        SOLUTE: set(),
        SOLVENT: solvent,
        STERN: tag_numbers("stern_tag", arguments.get("stern_tag", solvent)),
    }
    ours = regions_of(medium)
    table = {tag: region for tag, region in ours.items() if tag not in renamed.keys() | solute}
    for tag in sorted(renamed.keys() & ours.keys()):
        table |= dict.fromkeys(renamed[tag], ours[tag])
    given = {} if arguments.get("regions") is None else arguments["regions"]
    if not isinstance(given, Mapping) or not all(
        isinstance(tag, Integral) and isinstance(region, Region) for tag, region in given.items()
    ):
        raise InputError(f"regions must be a dict from cell tags to egr_fem.Region, not {given!r}")
    for tag, region in given.items():
        eps = medium.eps_solvent if region.eps is None else region.eps
        table[int(tag)] = replace(region, eps=eps, bulk_potential=scale * region.bulk_potential)
    if both := solute & table.keys():
        raise InputError(f"the tag {min(both)} is given for both the solute and a region outside it")
    return table
