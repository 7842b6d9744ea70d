"""Fit the constants that were tuned on molecules again, and show each beside its present value.

mpirun -n 2 python demos/benchmarks/refit_constants.py

A constant of the fits or of the mesh is tried at several multiples of its value, one constant at a time. The
column `gain` is the fraction of the gradient's error that the best multiple would save. The constants of the
error estimates and of the creases are fitted to true errors. The demo needs Debian's apbs-data, and takes
about half an hour.
"""

from itertools import product

import numpy as np
from scipy.optimize import least_squares
from study import hard_cases
from study.ball import charged_ball, exact_gradient
from study.constants import molecules, present, replaced
from study.refinement import gradient_error, recoveries, solve_and_keep
from study.tables import WORLD, arguments, publish

import egr_fem

MEDIUM = egr_fem.Medium(salt=0.15)
INVERTED = [egr_fem.Medium(80, 2), egr_fem.Medium(4, 1)]
BALL_RADIUS = 6.0
FACTORS = (1.0, 0.5, 0.7, 1.4, 2.0)

RATE = 0.7
"""The gradient's error falls as this power of the DOFs. We use it to compare meshes at equal cost."""

SIZES = {1: (0.3, 0.45, 0.65), 2: (0.5, 0.65, 0.9, 1.2), 3: (0.8, 1.0, 1.2)}
"""The values of h, by degree, at which the estimates are fitted. The fits' constants use the second."""

# The solver fits its p-corrected solution, and so takes the taper of the next degree.
FIT_CONSTANTS = {
    1: ["recovery.weights:ROUGH_TAPERS:2"],
    2: [
        "recovery.weights:SMOOTH_TAPER",
        "recovery.weights:ROUGH_TAPERS:3",
        "recovery.weights:HALF_ROUGH",
        "recovery.basis:POOLED_CHARGES",
        "pbe.p_correction:STEPS",
    ],
    3: ["recovery.weights:ROUGH_TAPERS:4"],
}
MESH_CONSTANTS = [
    "meshing.surface.cusps:THIN",
    "meshing.surface.cusps:FINEST",
    "meshing.surface.cusps:SLOPE",
    "meshing.surface.sizing:BALL_RANGE",
    "meshing.surface.sizing:CHARGE_RANGE",
    "meshing.volume.fill:NEAR_SLOPE",
    "meshing.volume.fill:KNEE",
    "meshing.volume.fill:FAR_SLOPE",
]


def row(name, now, refitted, gain=None):
    return {"constant": name.split(".")[-1], "present": float(now), "refitted": float(refitted), "gain": gain}


def typical(values):
    return float(np.exp(np.mean(np.log(values))))


def sweep(name, error, factors):
    now = present(name)
    values = [round(now * factor) if isinstance(now, int) else now * factor for factor in factors]
    errors = []
    for value in values:
        with replaced(name, value):
            errors.append(error())
    if np.ptp(errors) < 1e-9 * errors[0]:
        raise SystemExit(f"{name} has no effect here")
    return row(name, now, values[np.argmin(errors)], 1 - min(errors) / errors[0])


def fit_rows(references, degree, names):
    """Try multiples of the fits' constants on the molecules and on a ball, with one mesh for each."""
    ball = charged_ball(BALL_RADIUS)
    solvers = [egr_fem.Solver(h=SIZES[degree][1], degree=degree) for _ in range(len(references) + 1)]

    def error():
        field = solvers[-1].solve(ball, MEDIUM).field
        exact = exact_gradient(field.points, ball, BALL_RADIUS, MEDIUM)
        errors = [field.error("grad_solvent", exact, WORLD).relative]
        for solver, reference in zip(solvers, references, strict=False):
            errors.append(gradient_error(solver.solve(reference.atoms, MEDIUM).field, reference.field))
        return typical(errors)

    rows = [sweep(name, error, FACTORS) for name in names]
    for solver in solvers:
        solver.close()
    return rows


def linear_taper_row(references):
    """Try multiples of the taper of degree 1, which only `recover` uses, on a user's own solution."""
    solutions = [solve_and_keep(reference.atoms, MEDIUM, h=SIZES[1][1], degree=1) for reference in references]

    def error():
        fields = [recoveries(*solution)["harmonic"] for solution in solutions]
        return typical(
            [gradient_error(field, each.field) for field, each in zip(fields, references, strict=True)]
        )

    return sweep("recovery.weights:ROUGH_TAPERS:1", error, FACTORS)


def mesh_rows(references):
    def error():
        results = [egr_fem.solve(reference.atoms, MEDIUM) for reference in references]
        pairs = zip(results, references, strict=True)
        return typical([gradient_error(a.field, b.field) * a.effort.dofs**RATE for a, b in pairs])

    return [sweep(name, error, (1.0, 0.75, 1.33)) for name in MESH_CONSTANTS]


def estimate_rows(references, degree):
    """Fit the fractions of the corrections that remain as error, and the estimate of a typical molecule."""
    name = f"solver.error_estimates:REMAINDERS:{degree}"
    parts = []
    errors = []
    force_errors = []
    energies = []
    for reference in references:
        for h in SIZES[degree]:
            with egr_fem.Solver(h=h, degree=degree, forces=True) as solver:
                for unit in np.eye(3):
                    with replaced(name, tuple(unit)):
                        result = solver.solve(reference.atoms, MEDIUM)
                    parts.append(result.energy_error)
            energies.append(abs(reference.solvation_energy))
            errors.append(abs(result.solvation_energy - reference.solvation_energy))
            force_errors.append(np.linalg.norm(result.forces.total - reference.forces.total))
    caution = present("solver.error_estimates:CAUTION")
    parts = np.reshape(parts, (-1, 3)) / caution
    shares = least_squares(lambda x: np.log(parts @ x / errors), present(name), bounds=(0, 1)).x
    rows = [row(f"{name}:{k}", present(name)[k], shares[k]) for k in range(3)]
    estimates = parts @ present(name)
    sizes = np.tile(SIZES[degree], len(references))
    power, logarithm = np.polyfit(np.log(sizes), np.log(caution * estimates / energies), 1)
    name = f"solver.tolerance:TYPICAL:{degree}"
    rows += [
        row(f"{name}:{k}", present(name)[k], value) for k, value in enumerate((np.exp(logarithm), power))
    ]
    if degree == 2:
        rows.append(row("error_estimates:CAUTION", caution, np.quantile(errors / estimates, 0.9)))
        tables = (np.log(np.reshape(values, (len(references), -1))) for values in (errors, force_errors))
        across, up = ((table - table.mean(axis=1, keepdims=True)).ravel() for table in tables)
        name = "solver.error_estimates:FORCE_POWER"
        rows.append(row(name, present(name), across @ up / (across @ across)))
    return rows


def crevice_rows():
    """Fit the two constants of the estimate on surfaces with crevices.

    The reference closes some crevices too, so the length is fitted to the differences from it. The factor on
    the remainders is fitted where closed crevices give less than a third of the estimate.
    """
    length = "solver.error_estimates:CREVICE_LENGTH"
    factor = "solver.error_estimates:CREASED"

    def parts(atoms, **options):
        with egr_fem.Solver(**options) as solver:
            result = solver.solve(atoms, MEDIUM)
            with replaced(length, 0.0):
                remainder = solver.solve(atoms, MEDIUM).energy_error
        return np.array([result.solvation_energy, remainder, result.energy_error - remainder])

    table = []
    for _, options, reference in hard_cases.crevice_references():
        finest = parts(reference.atoms, h=reference.settings.mesh.h, **options)
        table += [parts(reference.atoms, h=h, **options) - finest for h in hard_cases.SIZES]
    errors, remainders, crevices = np.abs(table).T
    minor = crevices < remainders / 2
    caution = present("solver.error_estimates:CAUTION")
    unexplained = caution * errors[~minor].sum() - remainders[~minor].sum()
    return [
        row(length, present(length), present(length) * unexplained / crevices[~minor].sum()),
        row(factor, present(factor), present(factor) * np.quantile(errors[minor] / remainders[minor], 0.9)),
    ]


def polyhedral_row(pieces):
    """Fit the fraction of the p-correction that remains on flat facets, from the change with the degree."""
    name = "solver.error_estimates:POLYHEDRAL"
    ratios = []
    for atoms, h in product(pieces, SIZES[3]):
        flat = egr_fem.molecular_mesh(atoms, MEDIUM, h=h, degree=1)
        low, high = (egr_fem.solve(atoms, MEDIUM, mesh=flat, surface="mesh", degree=d) for d in (2, 3))
        ratios.append((high.solvation_energy - low.solvation_energy) / (low.energy_error - high.energy_error))
    return row(
        name, present(name), present(name) * present("solver.error_estimates:CAUTION") * typical(ratios)
    )


def relaxation_row(lengths=(2.0, 2.5, 3.0, 3.5, 4.0, 5.0)):
    """Find the length that best predicts how much the nonlinear equation changes the energy."""
    name = "pbe.linearization:RELAXATION_LENGTH"
    misfits = np.zeros(len(lengths))
    for _, atoms, medium, change in hard_cases.nonlinear_cases():
        with egr_fem.Solver(h=1.4) as solver:
            for k, length in enumerate(lengths):
                with replaced(name, length):
                    misfits[k] += np.log(hard_cases.estimated_change(solver, atoms, medium) / change) ** 2
    return row(name, present(name), lengths[misfits.argmin()])


def uncancelled_row(references):
    """Lay each molecule against the next, and compare the binding energy's error with the complex's."""
    ratios = []
    for first, second in zip(references, references[1:], strict=False):
        first = first.atoms
        second = second.atoms
        shift = (
            first.positions[first.positions[:, 0].argmax()]
            - second.positions[second.positions[:, 0].argmin()]
        )
        second = egr_fem.Atoms(second.positions + shift + [2.5, 0, 0], second.charges, second.radii)
        finest = egr_fem.binding(first, second, MEDIUM, h=0.6, degree=3).energy
        for h in SIZES[2][1:]:
            with replaced("model.result:UNCANCELLED", 0.0):
                bound = egr_fem.binding(first, second, MEDIUM, h=h)
                ratios.append((abs(bound.energy - finest) - bound.energy_error) / bound.complex.energy_error)
    return row("result:UNCANCELLED", present("model.result:UNCANCELLED"), np.quantile(ratios, 0.9))


def crease_row(constant, media, pairs, step=0.1):
    """Fit the line force in the crease of two balls, so that the force is the slope of the energy."""
    name = f"analysis.crease_forces:{constant}"
    missing = []
    unit = []
    for medium, (distance, charge) in product(media, pairs):
        behind, here, ahead = (
            egr_fem.Atoms([[0, 0, 0], [distance + shift, 0, 0]], [1, charge], [2.0, 1.6])
            for shift in (-step, 0, step)
        )
        energies = [
            egr_fem.solve(atoms, medium, surface="vdw", h=0.4).solvation_energy for atoms in (behind, ahead)
        ]
        forces = []
        with egr_fem.Solver(surface="vdw", h=0.4, forces=True) as solver:
            for value in (0.0, 1.0):
                with replaced(name, value):
                    forces.append(np.diff(solver.solve(here, medium).forces.total[:, 0])[0] / 2)
        missing.append((energies[0] - energies[1]) / (2 * step) - forces[0])
        unit.append(forces[1] - forces[0])
    return row(name, present(name), np.dot(missing, unit) / np.dot(unit, unit))


args = arguments(__doc__)
if args.small:
    arginine = egr_fem.solve(molecules()["arginine"], MEDIUM, h=0.6, degree=3)
    rows = [crease_row("LEVELLED", [MEDIUM], [(2.8, -1)]), linear_taper_row([arginine])]
else:
    references = [
        egr_fem.solve(atoms, MEDIUM, h=0.3, degree=3, forces=True) for atoms in molecules().values()
    ]
    pairs = list(product((2.0, 2.6, 3.2), (-1, 0, 1)))
    rows = [crease_row("LEVELLED", [MEDIUM], pairs), crease_row("LEVELLED_INVERTED", INVERTED, pairs)]
    for degree, names in FIT_CONSTANTS.items():
        rows += fit_rows(references, degree, names) + estimate_rows(references, degree)
    rows += [
        linear_taper_row(references),
        *mesh_rows(references),
        *crevice_rows(),
        polyhedral_row([reference.atoms for reference in references]),
        relaxation_row(),
        uncancelled_row(references),
    ]
rows = [each | {"refitted over present": each["refitted"] / each["present"]} for each in rows]
publish(
    args.out,
    "refit_constants",
    "Tuned constants, fitted again",
    rows,
    ["refitted over present"],
    ylabel="ratio",
)
