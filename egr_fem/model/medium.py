"""The continuum around the atoms: two dielectrics and the mobile ions."""

import math
from collections.abc import Iterable
from dataclasses import InitVar, dataclass

from egr_fem.model import boltzmann
from egr_fem.model.membrane import Membrane
from egr_fem.model.units import BOLTZMANN, MOLAR, POISSON
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.errors import InputError, require_number

NEUTRALITY = 1e-6
"""The ions' net charge may be this fraction of their total charge, to allow for rounded concentrations."""


@dataclass(frozen=True, init=False)
class Medium:
    """The permittivities, the mobile ions and the temperature of a model.

    Give at most one of `kappa`, `salt` and `ions`; with none there is no salt. Each argument but `salt` is
    also an attribute, and `kappa` and `ions` are computed from each other. `dataclasses.replace` keeps the
    ions, unless it is given one of the three, and computes κ again.

    Args:
        eps_solute: The relative permittivity inside the molecular surface.
        eps_solvent: The relative permittivity outside it.
        kappa: The inverse Debye length of a 1:1 salt, in 1/Å.
        salt: The concentration of a 1:1 salt, in mol/L.
        ions: Pairs of valence and concentration in mol/L, which must be neutral in sum.
        temperature: The temperature in K.
        nonlinear: Whether the ions follow the full Boltzmann law or its linearization.
        stern: The radius of the ions in Å, which keeps them that far from the molecular surface.
        membrane: A slab of lipid across the z axis, if there is one.

    Examples:
        >>> saline = egr_fem.Medium(eps_solute=2, eps_solvent=80, salt=0.15)
        >>> print(f"The Debye length is {1 / saline.kappa:.1f} Å.")
        The Debye length is 7.9 Å.
        >>> magnesium_chloride = egr_fem.Medium(ions=[(2, 0.05), (-1, 0.1)], nonlinear=True, stern=2)
    """

    eps_solute: float
    eps_solvent: float
    kappa: float
    ions: tuple[tuple[float, float], ...]
    temperature: float
    nonlinear: bool
    stern: float
    membrane: Membrane | None
    # `replace` passes on both κ and the ions. It passes this property too, which tells which of them are old.
    _before: InitVar[tuple[float, object] | None] = property(lambda self: (self.kappa, self.ions))  # type: ignore[assignment]

    def __init__(
        self,
        eps_solute: float = 2.0,
        eps_solvent: float = 80.0,
        kappa: float | None = None,
        *,
        salt: float | None = None,
        ions: Iterable[tuple[float, float]] | None = None,
        temperature: float = 298.15,
        nonlinear: bool = False,
        stern: float = 0.0,
        membrane: Membrane | None = None,
        _before: tuple[float, object] | None = None,
    ) -> None:
        if _before:
            kappa = None if kappa == _before[0] else kappa
            ions = None if ions is _before[1] and (kappa, salt) != (None, None) else ions
        values = {"eps_solute": eps_solute, "eps_solvent": eps_solvent, "temperature": temperature}
        for name, value in values.items():
            require_number(name, value)
            object.__setattr__(self, name, float(value))
        require_number("stern", stern, zero=True)
        object.__setattr__(self, "stern", float(stern))
        screening = POISSON * MOLAR / (eps_solvent * self.kt)  # κ² for each mol/L of Σ c z²
        species = _species(kappa, salt, ions, screening)
        if kappa is None:
            kappa = math.sqrt(screening * sum(c * z * z for z, c in species))
            kappa = _before[0] if _before and math.isclose(kappa, _before[0], rel_tol=1e-14) else kappa
        object.__setattr__(self, "kappa", float(kappa))
        object.__setattr__(self, "ions", species)
        object.__setattr__(self, "nonlinear", bool(nonlinear))
        object.__setattr__(self, "membrane", membrane)
        if not isinstance(membrane, Membrane | None):
            raise InputError(f"membrane must be an egr_fem.Membrane, not {type(membrane).__name__}")
        if membrane and membrane.voltage and not species:
            raise InputError(
                "a voltage needs salt, since it is the ions that hold each bath at its potential"
            )

    @property
    def kt(self) -> float:
        """The thermal energy in kcal/mol, which is also 1 kT/e in kcal/(mol e)."""
        return BOLTZMANN * self.temperature

    def ion_density(self, potential: Floats) -> Floats:
        """Return ρ = Σ c z exp(−zφ/kT), or its linearization: the ions' charge density in e/Å³.

        Args:
            potential: The potential φ in kcal/(mol e), of any shape, at places that the ions can reach.
        """
        if not self.nonlinear:
            return -self.eps_solvent * self.kappa**2 / POISSON * potential
        return boltzmann.density(potential, self._number_densities, self.kt)

    def ion_stiffness(self, potential: Floats) -> Floats:
        """Return −dρ/dφ of the nonlinear law, in e² mol/(kcal Å³).

        Args:
            potential: The potential φ in kcal/(mol e), of any shape.
        """
        return boltzmann.stiffness(potential, self._number_densities, self.kt)

    def osmotic_excess(self, potential: Floats) -> Floats:
        """Return Π = kT Σ c (exp(−zφ/kT) − 1), or its linearization, in kcal/(mol Å³).

        Args:
            potential: The potential φ in kcal/(mol e), of any shape.
        """
        if not self.nonlinear:
            return -0.5 * self.ion_density(potential) * potential
        return boltzmann.osmotic_excess(potential, self._number_densities, self.kt)

    @property
    def _number_densities(self) -> boltzmann.Species:
        return [(z, MOLAR * c) for z, c in self.ions]


def _species(
    kappa: float | None, salt: float | None, ions: Iterable[tuple[float, float]] | None, screening: float
) -> tuple[tuple[float, float], ...]:
    """Return the ions that are present, from whichever description was given."""
    given = [name for name, value in (("salt", salt), ("kappa", kappa), ("ions", ions)) if value is not None]
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} conflict: give only one of salt, kappa and ions")
    if kappa is not None:
        require_number("kappa", kappa, zero=True)
        salt = kappa**2 / (2 * screening)
    if salt is not None:
        require_number("the salt concentration", salt, zero=True)
        ions = [(1, salt), (-1, salt)]
    if ions is None:
        return ()
    try:
        species = [(float(z), float(c)) for z, c in ions]
    except (TypeError, ValueError):
        raise InputError(f"ions must be pairs of valence and concentration, not {ions!r}") from None
    for valence, concentration in species:
        require_number("the magnitude of an ion's valence", abs(valence))
        if concentration < 0:
            raise InputError(
                f"the ion of valence {valence:g} has a negative concentration, {concentration:g}"
            )
        require_number("an ion's concentration", concentration, zero=True)
    net = sum(z * c for z, c in species)
    total = sum(abs(z) * c for z, c in species)
    if abs(net) > NEUTRALITY * total:
        raise InputError(f"the ions are not neutral: valence times concentration sums to {net:g} mol/L")
    return tuple((z, c) for z, c in species if c > 0)
