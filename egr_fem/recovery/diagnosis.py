"""Warnings about functions that do not fit the model that the user stated.

The fits assume an equation in each region, and jump conditions between the regions. A function that breaks
them still gets a fit, and the result is wrong. So both assumptions are tested at a sample of places, and the
way in which the function departs from them tells the likely cause.

The limits below separate right from wrong input on Galerkin solutions and on exact nodal values, of degrees
1 to 3 and on meshes down to a few cells across the solute. tests/recovery/test_diagnosis.py has such cases.
"""

import warnings
from dataclasses import replace
from itertools import product
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from egr_fem.model.units import POISSON
from egr_fem.recovery.arguments import OPENING
from egr_fem.recovery.fitter import Fitter, Part
from egr_fem.recovery.halo import Vertices
from egr_fem.recovery.interface import Interface
from egr_fem.recovery.problem import Problem
from egr_fem.recovery.residuals import StarIntegrals, star_integrals
from egr_fem.recovery.sides import SideFit, fit_side
from egr_fem.recovery.units import LENGTHS, UNITS, potential_scale
from egr_fem.recovery.vertex_fits import RegionValues
from egr_fem.runtime.arrays import Floats, Indices

SAMPLE = 128
"""About this many facets or vertices of each region are tested, over all ranks."""

FEWEST_TESTS = 8
"""A region with fewer places that can be tested gets no verdict."""

CELLS_PER_VERTEX = 8
"""About this many cells of a region go with each vertex that lies inside it."""

STANDARD_ERRORS = 5.0
"""A departure is real if it exceeds this many standard errors."""

NEGLIGIBLE = 1e-3
"""This share of a region's typical gradient, or of φ over a cell, may be a linear solver's tolerance."""

BIAS = 0.04
"""A residual of one sign matters if it is this share of the terms of the equation, on average."""

SCREENING = 2.0
"""Interpolation on a coarse mesh can change the apparent κ² by up to this factor."""

SOURCE_LIMITS = (0.25, 0.7)
"""A residual of this share of the terms shows a source. The second limit holds where all are scattered."""

SOURCE_SHARE = 0.05
"""A source gives a warning if it shows at this share of the vertices."""

SPARE_NODES = 6
"""A fit with fewer nodes beyond its number of columns says too little about its scatter to be tested."""

WIDE_GAP = 0.25
"""A gap in a jump condition matters if it exceeds this share of its terms, and of ε|∇φ| for the flux."""

GAP_SHARE = 0.5
"""A gap gives a warning if it shows at this share of the facets. Some always have one, as at corners."""

SAME_FACTOR = 1.15
"""A function is taken to be in another unit if it is off by that unit's factor, to within this ratio."""

SMALLEST_SURFACE = 1e-2
"""An interface of less than this area in Å² is far smaller than any atom, so the mesh is in another unit."""

QUARTILES = (0.25, 0.5, 0.75)

type PartFits = list[dict[str, SideFit]]


def warn_of(cause: str | None) -> None:
    """Issue a warning for the caller of the public function, if there is a `cause`."""
    if cause:
        text = f"the function does not fit the stated model, so the recovered field may be wrong: {cause}"
        warnings.warn(text, skip_file_prefixes=(str(Path(__file__).parent),), stacklevel=2)


def equation_doubt(problem: Problem, vertices: Vertices, parts: list[RegionValues]) -> str | None:
    """Return why the values of one of the regions do not solve its equation, or None. Collective."""
    comm = vertices.comm
    for part in parts:
        if part.region is not None and callable(part.region.eps):
            continue  # The basis for a varying permittivity assumes no equation.
        stride = comm.allreduce(len(part.dofs.cells)) // (CELLS_PER_VERTEX * SAMPLE) + 1
        own = star_integrals(problem, part.region, vertices, part.dofs, part.values, stride)
        stars = StarIntegrals(*_gathered(comm, np.column_stack(own)).T)
        if len(stars.slope) >= FEWEST_TESTS and (cause := _residual_doubt(problem, part.name, stars)):
            return cause
    return None


def _residual_doubt(problem: Problem, name: str, stars: StarIntegrals) -> str | None:
    """Return what the residuals at the sampled vertices of the side `name` point to, or None."""
    floor = NEGLIGIBLE * (np.sqrt(np.mean(stars.slope**2)) + np.abs(stars.potential) / stars.height)
    terms = stars.bending + np.abs(stars.ions) + floor + np.finfo(float).tiny
    residuals = (stars.stiffness + stars.ions) / terms
    # Too much or too little screening gives the residual the sign of the potential, or the opposite one.
    signed = residuals * np.sign(stars.potential)
    biased = abs(signed.mean()) > max(BIAS, STANDARD_ERRORS * signed.std() / np.sqrt(len(signed)))
    screened = (stars.ions != 0) & (np.abs(stars.potential) > NEGLIGIBLE * np.abs(stars.potential).max())
    if np.count_nonzero(screened) >= FEWEST_TESTS:
        # The factor that the ion term lacks is the square of the factor on κ. A Galerkin solution gives the
        # same one at every vertex. Other values scatter, and then a least-squares fit finds it.
        low, factor, high = np.quantile(-stars.stiffness[screened] / stars.ions[screened], QUARTILES)
        uniform = _within(low, high, SAME_FACTOR)
        if not uniform:
            weights = stars.ions / terms**2
            factor = -(weights @ stars.stiffness) / (weights @ stars.ions)
        for unit, length in LENGTHS.items():
            other = length != problem.length and _within(factor, (length / problem.length) ** 2, SCREENING)
            if other and (biased or uniform):
                rate = f"{np.sqrt(factor):.3g} times as fast as the salt explains"
                return f'it decays {rate}. That fits length_unit="{unit}"'
        biased = biased and not _within(factor, 1.0, SCREENING)
    limit = np.clip(2 * STANDARD_ERRORS * np.median(np.abs(residuals)), *SOURCE_LIMITS)
    sources = np.count_nonzero(np.abs(residuals) > limit)
    if problem.settings.method != "harmonic" or not (biased or sources > max(1, SOURCE_SHARE * len(signed))):
        return None
    escape = 'If the function is right, use method="ppr", which assumes no equation'
    if name == "solute":
        return (
            "it is not harmonic in the solute. Likely causes are a smeared charge or another source term, "
            f"and a permittivity that varies. {escape}"
        )
    return (
        "it does not solve the medium's equation outside the solute. Likely causes are a smeared charge or "
        "another source term, other ions than the medium's, a wrong unit, length_unit or regularization, "
        f"and a bulk potential or a varying permittivity that regions= does not state. {escape}"
    )


def interface_doubt(comm: MPI.Comm, problem: Problem, parts: list[Part], fits: PartFits) -> str | None:
    """Return why the fits of the parts do not meet the interface conditions, or None. Collective."""
    area = comm.allreduce(sum(part.conditions.targets.areas.sum() for part in parts))
    if area < SMALLEST_SURFACE:
        return f'the interface has an area of {area:.2g} Å². If the mesh is in metres, give length_unit="m"'
    for part, sides in zip(parts, fits, strict=True):
        if len(sides) == 2 and (cause := _jump_doubt(comm, problem, part, sides)):
            return cause
    return _gauss_doubt(comm, problem, parts, fits)


def sampled_interface_doubt(
    problem: Problem, interface: Interface, spaces: dict[str, fem.FunctionSpace], values: dict[str, Floats]
) -> str | None:
    """Return `interface_doubt` for a call that has no fits at the facets, by fitting a few. Collective."""
    comm = interface.tagged.mesh.comm
    beside = {tag: rows[_sample(comm, len(rows))] for tag, rows in interface.beside.items()}
    parts = Fitter(replace(interface, beside=beside), spaces, problem.settings).parts(problem)
    fits = [{name: fit_side(side, values[name]) for name, side in part.sides.items()} for part in parts]
    return interface_doubt(comm, problem, parts, fits) if parts else None


def _jump_doubt(comm: MPI.Comm, problem: Problem, part: Part, sides: dict[str, SideFit]) -> str | None:
    """Return why the unconstrained fits of the two sides do not jump as they should, or None. Collective."""
    rows = _sample(comm, len(part.rows))
    found, expected, limit = np.hsplit(_gathered(comm, _jump_table(part, sides, rows)), 3)
    failed = np.abs(found - expected) > limit
    if len(failed) < FEWEST_TESTS:
        return None
    in_value, in_flux = failed.mean(axis=0) > GAP_SHARE
    # The quadratics of the other methods miss the flux beside a charge by more than any limit could allow.
    if not (in_value or (in_flux and problem.settings.method == "harmonic")):
        return None
    column = 0 if in_value else 1
    with np.errstate(divide="ignore", invalid="ignore"):
        low, factor, high = np.quantile((expected / found)[failed[:, column], column], QUARTILES)
    # A wrong unit scales the jump by the same factor everywhere.
    if _within(low, high, SAME_FACTOR**2) and (advice := _other_units(problem, factor)):
        return f"its jump at the interface is {1 / factor:.3g} times what the charges make. {advice}"
    if in_value:
        return (
            "its value jumps at the interface by another amount than the charges make. Check unit, "
            "length_unit, regularization, eps_solute, and the atoms' charges and positions"
        )
    return (
        "its flux jumps at the interface by another amount than the model makes. Likely causes are a surface "
        "charge that surface_charge= does not state, other permittivities than those of the medium and "
        "regions=, and a wrong unit, length_unit or regularization"
    )


def _jump_table(part: Part, sides: dict[str, SideFit], rows: Indices) -> Floats:
    """Return a row for each of the facets `rows` whose fits are well posed.

    It holds the jump of the fits, the jump of the model, and the largest gap that may lie between the two.
    Each of the three has a column for the value and one for the flux.
    """
    conditions = part.conditions.take(rows)
    free = {}
    variance = np.zeros((len(rows), 2))
    gradients = np.zeros((len(rows), 2))
    usable = np.ones(len(rows), bool)
    for name, side in sides.items():
        jets, sizes, misfit = (column[rows] for column in (side.fits.jets, side.fits.sizes, side.fits.misfit))
        spare = side.fits.counts[rows] - side.side.basis.width
        usable &= (spare >= SPARE_NODES) & (side.fits.ill_posed[rows] == 0) & np.isfinite(misfit)
        eps = conditions.permittivity(name)
        terms = conditions.value_and_flux(name, jets)
        free[name] = terms[:, 0]
        # A fit's response to a multiplier on a quantity is that quantity's variance for noise of size 1.
        responses = np.column_stack([terms[:, 1, 0], eps * terms[:, 2, 1]])
        variance += (misfit / np.maximum(spare, 1))[:, None] * responses
        slope = np.linalg.norm(jets[:, 0, 1:], axis=1) + NEGLIGIBLE * np.abs(jets[:, 0, 0]) / sizes
        # A value is much more accurate than a gradient, so only a part of its change over the patch counts.
        gradients += slope[:, None] * np.column_stack([WIDE_GAP * sizes, eps])
    expected = conditions.jumps()
    # The fits of a very coarse mesh fall short of a steep flux, so the model's flux counts double.
    sizes = np.abs([expected * [1, 2], *free.values()]).max(axis=0)
    limit = STANDARD_ERRORS * np.sqrt(variance) + WIDE_GAP * (sizes + gradients)
    return np.hstack([free["solvent"] - free["solute"], expected, limit])[usable]


def _gauss_doubt(comm: MPI.Comm, problem: Problem, parts: list[Part], fits: PartFits) -> str | None:
    """Return the other unit, if any, in which the flux out of the solute meets Gauss's law. Collective.

    This finds a wrong unit where the jumps cannot: if the solute is not fitted, or its function holds φ.
    """
    unseen = problem.sides == ("solvent",) or (len(problem.sides) == 2 and problem.regularization == "none")
    if not unseen or problem.jumps or problem.settings.method != "harmonic":
        return None
    sums = np.zeros(7)
    for part, sides in zip(parts, fits, strict=True):
        _, normals, areas, _ = part.conditions.targets
        flux = part.conditions.value_and_flux("solvent", sides["solvent"].fits.jets[:, :1])[:, 0, 1]
        sums += areas @ np.column_stack(
            [flux, np.abs(flux), part.conditions.surface_charge, np.ones(len(areas)), normals]
        )
    flux, unsigned, on_surface, area, *opening = comm.allreduce(sums)
    # Where most of the flux cancels, the rest is mostly the error of the fits.
    if np.linalg.norm(opening) > OPENING * area or not abs(flux) > unsigned / 2:
        return None
    factor = -POISSON * (problem.atoms.charges.sum() + on_surface) / flux
    if advice := _other_units(problem, factor):
        return f"its flux out of the solute is {1 / factor:.3g} times what the charges make. {advice}"
    return None


def _other_units(problem: Problem, factor: float) -> str | None:
    """Name the units in which the product of a potential and a length would be `factor` times as large."""
    lengths = {problem.length_unit: problem.length} | LENGTHS
    for (length_unit, length), unit in product(lengths.items(), (problem.unit, *UNITS)):
        changed = length / problem.length * potential_scale(unit, problem.medium) / problem.scale
        if _within(factor, changed, SAME_FACTOR):
            wanted = {"unit": (unit, problem.unit), "length_unit": (length_unit, problem.length_unit)}
            options = [f'{name}="{new}"' for name, (new, old) in wanted.items() if new != old]
            return f"That fits {' and '.join(options)}" if options else None
    return None


def _within(first: float, second: float, ratio: float) -> bool:
    """Return whether two numbers are positive, and differ by less than the factor `ratio`."""
    return bool(0 < first < ratio * second and second < ratio * first)


def _sample(comm: MPI.Comm, count: int) -> Indices:
    """Return evenly spaced rows of this rank's `count`, which add up to about `SAMPLE`. Collective."""
    return np.arange(0, count, comm.allreduce(count) // SAMPLE + 1)


def _gathered(comm: MPI.Comm, rows: Floats) -> Floats:
    return np.vstack(comm.allgather(rows))
