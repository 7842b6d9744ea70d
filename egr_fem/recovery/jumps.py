"""From the fits of one or both sides to the total field, through the interface conditions.

The solvent's fit is of φ and the solute's of φ − φ_c, so that their jumps are g = φ_c and
h = ε_p ∂ₙφ_c. A user's own jumps stand for another singular part with that value and that slope.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from egr_fem.model.field import SurfaceField, dielectric_pressure, two_sided_pressure
from egr_fem.model.medium import Medium
from egr_fem.model.settings import RecoverySettings
from egr_fem.recovery.fit import Fits
from egr_fem.recovery.sides import SideFit
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.errors import InputError

STEP = 1e-5
"""Å, of the central differences that give the slope of a user's g along the surface."""

type Jumps = tuple[Callable[[Floats], Floats], Callable[[Floats, Floats], Floats]]


class Targets(NamedTuple):
    """Points (t, 3) on the surface, unit normals (t, 3) into the solvent, and areas (t,).

    `roughness` (t,) is that of the surface around each, or zero where it is not known.
    """

    points: Floats
    normals: Floats
    areas: Floats
    roughness: Floats


def singular_from_jumps(jumps: Jumps, targets: Targets, eps_solute: float, tangential: bool) -> Floats:
    """Return the jets (t, 4) of a singular part with these jumps; its slope along Γ only if asked."""
    g, h = jumps
    points, normals, *_ = targets
    jets = np.empty((len(points), 4))
    jets[:, 0] = _one_each("g", g(points), len(points))
    jets[:, 1:] = _one_each("h", h(points, normals), len(points))[:, None] * normals / eps_solute
    for axis in range(3 if tangential else 0):
        step = STEP * (np.eye(3)[axis] - normals[:, [axis]] * normals)
        ahead, behind = (_one_each("g", g(points + s), len(points)) for s in (step, -step))
        jets[:, 1 + axis] += (ahead - behind) / (2 * STEP)
    return jets


def _one_each(name: str, values: Floats, count: int) -> Floats:
    values = np.asarray(values, float)
    if values.shape not in ((), (count,)) or not np.isfinite(values).all():
        raise InputError(f"the jump {name} must give one finite number for each of the (n, 3) points")
    return np.broadcast_to(values, (count,))


@dataclass(frozen=True)
class JumpConditions:
    """What joins the two sides at the targets; `singular` (t, 4) is φ_c with its gradient."""

    targets: Targets
    singular: Floats
    medium: Medium
    settings: RecoverySettings

    def join(self, sides: dict[str, SideFit]) -> tuple[SurfaceField, dict[str, Floats]]:
        """Return the field, and the Lagrange multipliers (t, 2) that act on each side's fit."""
        procedure = self.settings.procedure
        multipliers: dict[str, Floats] = {name: np.zeros((len(self.singular), 2)) for name in sides}
        used = {procedure: sides[procedure]} if procedure in sides else sides
        for side in used.values():
            side.check()
        weights = {"solvent": 1.0, "solute": self._solute_weight() if len(used) == 2 else 1.0}
        misfit = sum(weights[name] ** 2 * side.fits.misfit for name, side in used.items())
        if procedure == "coupled":
            multipliers, cost = self._constrain(sides["solvent"].fits, sides["solute"].fits)
            misfit = misfit + cost
        jets = {name: _moved(side.fits, multipliers[name]) for name, side in used.items()}
        residual = np.sqrt(misfit / sum(side.fits.counts for side in used.values()))
        grown = np.any([side.grown for side in used.values()], axis=0)
        dropped = np.sum([side.fits.dropped for side in used.values()], axis=0)
        return replace(self.field(jets), residual=residual, grown=grown, dropped=dropped), multipliers

    def field(self, jets: dict[str, Floats]) -> SurfaceField:
        """Return the total field, given the jets (t, 4) of the sides that the procedure fits."""
        procedure = self.settings.procedure
        medium = self.medium
        normals = self.targets.normals
        solvent, solute = self._both_sides(jets)
        potential = solvent[:, 0].copy()
        outer = solvent[:, 1:].copy()
        inner = solute[:, 1:].copy()
        if procedure == "independent":
            pressure = two_sided_pressure(outer, inner, normals, medium)
        else:
            pressure = dielectric_pressure(outer, normals, medium)
        return SurfaceField(
            points=self.targets.points,
            normals=normals,
            areas=self.targets.areas,
            potential=potential,
            grad_solvent=outer,
            grad_solute=inner,
            dielectric_pressure=pressure,
            ionic_pressure=np.zeros(len(normals)) if medium.stern else -medium.osmotic_excess(potential),
            residual=np.zeros(len(normals)),
            grown=np.zeros(len(normals), bool),
            dropped=np.zeros(len(normals), int),
        )

    def _both_sides(self, jets: dict[str, Floats]) -> tuple[Floats, Floats]:
        """Return the total field's jets in the solvent and in the solute."""
        ratio = self.medium.eps_solute / self.medium.eps_solvent
        if self.settings.procedure == "solvent":
            return jets["solvent"], self._across(jets["solvent"], 1 / ratio)
        solute = jets["solute"] + self.singular
        if self.settings.procedure == "solute":
            return self._across(solute, ratio), solute
        if self.settings.procedure == "independent":
            return jets["solvent"], solute
        # Coupled fits share their flux at the facet's centre alone. Elsewhere the solute's is the better.
        solvent = jets["solvent"].copy()
        excess = np.einsum("tx,tx->t", ratio * solute[:, 1:] - solvent[:, 1:], self.targets.normals)
        solvent[:, 1:] += excess[:, None] * self.targets.normals
        return solvent, self._across(solvent, 1 / ratio)

    def _solute_weight(self) -> float:
        """By default φ over φ_c beside a charge under a plane: the solute's errors scale with φ_c."""
        eps_s = self.medium.eps_solvent
        eps_p = self.medium.eps_solute
        return self.settings.solute_weight or 2 * eps_p / (eps_p + eps_s)

    def _conditions(self, jets: Floats, eps: float) -> Floats:
        """Return the value and the flux (t, ..., 2) of jets (t, ..., 4)."""
        slope = np.einsum("t...x,tx->t...", jets[..., 1:], self.targets.normals)
        return np.stack([jets[..., 0], eps * slope], axis=-1)

    def _constrain(self, solvent: Fits, solute: Fits) -> tuple[dict[str, Floats], Floats]:
        """Return the multipliers that close both jumps at the least added misfit, and that misfit."""
        eps_s = self.medium.eps_solvent
        eps_p = self.medium.eps_solute
        outer = self._conditions(solvent.jets, eps_s)
        inner = self._conditions(solute.jets, eps_p)
        gap = inner[:, 0] + self._conditions(self.singular, eps_p) - outer[:, 0]
        outer_scale = np.array([1, eps_s])
        inner_scale = np.array([1, eps_p]) / self._solute_weight() ** 2
        compliance = outer_scale[:, None] * outer[:, 1:] + inner_scale[:, None] * inner[:, 1:]
        (a, b), (c, d) = compliance.transpose(1, 2, 0)
        force = np.column_stack([d * gap[:, 0] - c * gap[:, 1], a * gap[:, 1] - b * gap[:, 0]])
        force /= (a * d - b * c)[:, None]
        cost = np.abs(np.einsum("tk,tk->t", force, gap))
        return {"solvent": outer_scale * force, "solute": -inner_scale * force}, cost

    def _across(self, jets: Floats, ratio: float) -> Floats:
        """Return the total field on the other side, where the normal slope is `ratio` times this one."""
        normals = self.targets.normals
        other = jets.copy()
        other[:, 1:] += (ratio - 1) * np.einsum("tx,tx->t", jets[:, 1:], normals)[:, None] * normals
        return other


def _moved(fits: Fits, multipliers: Floats) -> Floats:
    return fits.jets[:, 0] + np.einsum("tk,tkc->tc", multipliers, fits.jets[:, 1:])
