"""The interface conditions, which turn the fits of one or both sides into the total field.

The potential is continuous, and ε_p ∂ₙφ_p − ε_s ∂ₙφ_s = 4πKσ, where σ is the surface charge. The fit outside
the solute is of φ, and the one inside is of φ − φ_c. The two fits therefore jump by g = φ_c in value and by
h = ε_p ∂ₙφ_c − 4πKσ in flux. A user's own g and h stand for another singular part in place of φ_c.

A jet is a value together with its gradient, as a row of four numbers.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from egr_fem.model.field import SurfaceField, dielectric_pressure, two_sided_pressure
from egr_fem.model.medium import Medium
from egr_fem.model.regions import Region
from egr_fem.model.settings import RecoverySettings
from egr_fem.model.units import POISSON
from egr_fem.recovery.fit import Fits
from egr_fem.recovery.sides import SideFit
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.errors import InputError

STEP = 1e-5
"""The step in Å of the central differences that give the slope of a user's g along the surface."""

type Jumps = tuple[Callable[[Floats], Floats], Callable[[Floats, Floats], Floats]]

type Coefficient = float | Callable[[Floats], Floats]
"""A number, or a function from points (n, 3) in Å to values (n,)."""


class Targets(NamedTuple):
    """The t points at which the field is wanted.

    Attributes:
        points: Their positions, (t, 3) in Å.
        normals: The unit normals out of the solute, (t, 3). They are zero away from the interface.
        areas: The area that each point stands for, (t,) in Å².
        roughness: The roughness of the surface around each point, (t,), or zero where it is not known.
    """

    points: Floats
    normals: Floats
    areas: Floats
    roughness: Floats

    @classmethod
    def at(cls, points: Floats) -> Self:
        """Return targets at (t, 3) points that lie on no surface."""
        return cls(points, np.zeros_like(points), np.zeros(len(points)), np.zeros(len(points)))

    def take(self, rows: Indices) -> Self:
        """Return some of the targets."""
        return type(self)(*(column.take(rows, axis=0) for column in self))


def values_at(name: str, given: float | Callable[..., Floats], points: Floats, *more: Floats) -> Floats:
    """Return the values (n,) of a user's number or function at (n, 3) points.

    A function is called with the points and with `more`. `name` names it in the message of an error.
    """
    if callable(given) and not len(points):
        return np.empty(0)
    values = np.asarray(given(points, *more) if callable(given) else given)
    shapes = ((), (len(points),)) if callable(given) else ((),)
    if values.dtype.kind not in "fiub" or values.shape not in shapes or not np.isfinite(values).all():
        if callable(given):
            raise InputError(f"{name} must give one finite number for each of the (n, 3) points")
        raise InputError(f"{name} must be a finite number or a function of points, not {given!r}")
    return np.broadcast_to(values.astype(float), (len(points),))


def singular_from_jumps(jumps: Jumps, targets: Targets, eps_solute: float, tangential: bool) -> Floats:
    """Return the jets (t, 4) of a singular part that has these jumps.

    Its slope along the surface is left at zero unless `tangential` asks for it.
    """
    g, h = jumps
    points, normals, *_ = targets
    jets = np.empty((len(points), 4))
    jets[:, 0] = values_at("the jump g", g, points)
    jets[:, 1:] = values_at("the jump h", h, points, normals)[:, None] * normals / eps_solute
    for axis in range(3 if tangential else 0):
        step = STEP * (np.eye(3)[axis] - normals[:, [axis]] * normals)
        ahead, behind = (values_at("the jump g", g, points + s) for s in (step, -step))
        jets[:, 1 + axis] += (ahead - behind) / (2 * STEP)
    return jets


@dataclass(frozen=True)
class JumpConditions:
    """The interface conditions at t targets between the solute and one region outside it.

    Attributes:
        targets: The points on the interface.
        singular: The jets of φ_c, (t, 4).
        medium: The medium, which gives ε_p and the ions.
        settings: The settings, which give the procedure.
        outside: The region outside the solute.
        eps_outside: Its permittivity ε_s, (t,).
        surface_charge: The charge density σ, (t,) in e/Å².
        solute_weight: The weight of the solute's rows in a fit of both sides, (t,).
    """

    targets: Targets
    singular: Floats
    medium: Medium
    settings: RecoverySettings
    outside: Region
    eps_outside: Floats
    surface_charge: Floats
    solute_weight: Floats

    def join(self, sides: dict[str, SideFit]) -> tuple[SurfaceField, dict[str, Floats]]:
        """Return the field, and the Lagrange multipliers (t, 2) that act on each side's fit."""
        procedure = self.settings.procedure
        multipliers: dict[str, Floats] = {name: np.zeros((len(self.singular), 2)) for name in sides}
        used = {procedure: sides[procedure]} if procedure in sides else sides
        for side in used.values():
            side.check()
        weights = {"solvent": 1.0, "solute": self.solute_weight if len(used) == 2 else 1.0}
        misfit = sum(np.square(weights[name]) * side.fits.misfit for name, side in used.items())
        if procedure == "coupled":
            multipliers, cost = self._constrain(sides["solvent"].fits, sides["solute"].fits)
            misfit = misfit + cost
        jets = {name: _constrained_jets(side.fits, multipliers[name]) for name, side in used.items()}
        residual = np.sqrt(misfit / sum(side.fits.counts for side in used.values()))
        grown = np.any([side.grown for side in used.values()], axis=0)
        dropped = np.sum([side.fits.dropped for side in used.values()], axis=0)
        return replace(self.field(jets), residual=residual, grown=grown, dropped=dropped), multipliers

    def field(self, jets: dict[str, Floats]) -> SurfaceField:
        """Return the total field, given the jets (t, 4) of the sides that the procedure fits."""
        normals = self.targets.normals
        solvent, solute = self._both_sides(jets)
        potential = solvent[:, 0].copy()
        outer = solvent[:, 1:].copy()
        inner = solute[:, 1:].copy()
        model = (normals, self.medium, self.eps_outside, self.surface_charge)
        if self.settings.procedure == "independent":
            pressure = two_sided_pressure(outer, inner, *model)
        else:
            pressure = dielectric_pressure(outer, *model)
        ionic_pressure: Floats = np.zeros(len(normals))
        if self.outside.ions:
            ionic_pressure = -self.medium.osmotic_excess(potential - self.outside.bulk_potential)
        return SurfaceField(
            points=self.targets.points,
            normals=normals,
            areas=self.targets.areas,
            potential=potential,
            grad_solvent=outer,
            grad_solute=inner,
            dielectric_pressure=pressure,
            ionic_pressure=ionic_pressure,
            residual=np.zeros(len(normals)),
            grown=np.zeros(len(normals), bool),
            dropped=np.zeros(len(normals), int),
        )

    def take(self, rows: Indices) -> Self:
        """Return the conditions at some of the targets."""
        arrays = ("singular", "eps_outside", "surface_charge", "solute_weight")
        return replace(
            self, targets=self.targets.take(rows), **{name: getattr(self, name)[rows] for name in arrays}
        )

    def permittivity(self, name: str) -> Floats:
        """Return the permittivity (t,) on the side `name`."""
        return np.full(len(self.singular), self.medium.eps_solute) if name == "solute" else self.eps_outside

    def value_and_flux(self, name: str, jets: Floats) -> Floats:
        """Return the value and the flux ε ∂ₙ (t, k, 2) of jets (t, k, 4) on the side `name`."""
        slope = np.einsum("tkx,tx->tk", jets[..., 1:], self.targets.normals)
        return np.stack([jets[..., 0], self.permittivity(name)[:, None] * slope], axis=-1)

    def jumps(self) -> Floats:
        """Return g and h (t, 2), by which the outer fit must exceed the inner one in value and in flux."""
        jumps = self.value_and_flux("solute", self.singular[:, None])[:, 0]
        jumps[:, 1] -= POISSON * self.surface_charge
        return jumps

    def _both_sides(self, jets: dict[str, Floats]) -> tuple[Floats, Floats]:
        """Return the jets of the total field outside the solute and inside it."""
        procedure = self.settings.procedure
        if procedure == "solvent":
            return jets["solvent"], self._inward(jets["solvent"])
        solute = jets["solute"] + self.singular
        if procedure == "independent":
            return jets["solvent"], solute
        flux = self.medium.eps_solute * self._slope(solute) - POISSON * self.surface_charge
        if procedure == "solute":
            return self._with_slope(solute, flux / self.eps_outside), solute
        # Coupled fits agree in flux only at the facet's centre. Elsewhere we take the flux of the side with
        # the lower permittivity, since the other side's error would be multiplied by the contrast.
        higher_inside = self.medium.eps_solute > self.eps_outside
        slope = np.where(higher_inside, self._slope(jets["solvent"]), flux / self.eps_outside)
        solvent = self._with_slope(jets["solvent"], slope)
        return solvent, self._inward(solvent)

    def _inward(self, solvent: Floats) -> Floats:
        """Return the jets inside the solute that the interface conditions give for those outside it."""
        flux = self.eps_outside * self._slope(solvent) + POISSON * self.surface_charge
        return self._with_slope(solvent, flux / self.medium.eps_solute)

    def _slope(self, jets: Floats) -> Floats:
        return np.einsum("tx,tx->t", jets[:, 1:], self.targets.normals)

    def _with_slope(self, jets: Floats, slope: Floats) -> Floats:
        """Return a copy of the jets whose normal derivative is `slope`."""
        changed = jets.copy()
        changed[:, 1:] += (slope - self._slope(jets))[:, None] * self.targets.normals
        return changed

    def _constrain(self, solvent: Fits, solute: Fits) -> tuple[dict[str, Floats], Floats]:
        """Return the multipliers that meet both conditions with the least added misfit, and that misfit."""
        outer = self.value_and_flux("solvent", solvent.jets)
        inner = self.value_and_flux("solute", solute.jets)
        gap = inner[:, 0] + self.jumps() - outer[:, 0]
        outer_scale = np.column_stack([np.ones(len(gap)), self.eps_outside])
        inner_scale = np.array([1, self.medium.eps_solute]) / self.solute_weight[:, None] ** 2
        # This 2 × 2 matrix says how far each multiplier closes each gap.
        response = outer_scale[..., None] * outer[:, 1:] + inner_scale[..., None] * inner[:, 1:]
        (a, b), (c, d) = response.transpose(1, 2, 0)
        multipliers = np.column_stack([d * gap[:, 0] - c * gap[:, 1], a * gap[:, 1] - b * gap[:, 0]])
        multipliers /= (a * d - b * c)[:, None]
        cost = np.abs(np.einsum("tk,tk->t", multipliers, gap))
        return {"solvent": outer_scale * multipliers, "solute": -inner_scale * multipliers}, cost


def _constrained_jets(fits: Fits, multipliers: Floats) -> Floats:
    return fits.jets[:, 0] + np.einsum("tk,tkc->tc", multipliers, fits.jets[:, 1:])
