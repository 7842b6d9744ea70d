"""The error of the potential and its gradient in the solvent, against the distance from the surface.

mpirun -n 2 python demos/benchmarks/solvent_field.py

Balls are compared with exact solutions. A cavity, and the protein 1AJJ from Debian's apbs-data, are compared
with a solve on a finer mesh. The last table gives the cost of a map of the potential on a grid.
"""

import time
from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree
from study.ball import charged_ball, spread_directions
from study.outside import ball_field, ion_field
from study.tables import MOLECULES, WORLD, arguments, publish

import egr_fem
from egr_fem import Atoms, Medium

DISTANCES = np.array([0.05, 0.15, 0.3, 0.5, 1, 2, 6, 12, 25])
COUNT = 400
"""The number of points at each distance."""

SALT = Medium(salt=0.15)
STERN_NONLINEAR = Medium(salt=0.15, stern=2, nonlinear=True)
DIVALENT = Medium(ions=[(2, 0.05), (-1, 0.1)], nonlinear=True)
IONS = {
    "ion": (1, SALT),
    "Stern 2 Å": (1, Medium(salt=0.15, stern=2)),
    "nonlinear +3": (3, Medium(salt=0.15, nonlinear=True)),
    "Stern 0.4 Å": (1, Medium(salt=0.15, stern=0.4)),
    "2:1 salt, −2": (-2, DIVALENT),
}


def errors(found, expected):
    """Return the relative L2 errors in percent of potential and gradient, for each shell of points."""
    table = []
    for values, exact in zip(found, expected, strict=True):
        shells = len(exact) // COUNT
        differences = np.linalg.norm((values - exact).reshape(shells, -1), axis=1)
        table.append(100 * differences / np.linalg.norm(exact.reshape(shells, -1), axis=1))
    return table


def solved_at(points, atoms, medium, **options):
    """Return the solver's potential and gradient at the points."""
    field = egr_fem.solve(atoms, medium, points=points, **options).points
    return field.potential, field.gradient


def around_ball(radius):
    """Return `COUNT` points at each of the `DISTANCES` from a ball at the origin."""
    return np.vstack([(radius + distance) * spread_directions(COUNT) for distance in DISTANCES])


def around_surface(atoms, distances):
    """Yield for each distance random points that lie that far from the nearest part of the surface."""
    field = egr_fem.solve(atoms).field
    parts = WORLD.allgather(np.column_stack([field.points, field.normals, field.areas]))
    facets = np.unique(np.vstack(parts), axis=0)  # Sorting makes the order independent of the ranks.
    surface = KDTree(facets[:, :3])
    drawn = np.random.default_rng(0).choice(facets, 100 * COUNT, p=facets[:, 6] / facets[:, 6].sum())
    for distance in distances:
        points = drawn[:, :3] + distance * drawn[:, 3:6]
        yield points[surface.query(points)[0] > 0.95 * distance]


def shells_of(candidates):
    """Join the first `COUNT` points at each distance into one array."""
    return np.vstack([points[:COUNT] for points in candidates])


def recovered_at(points, atoms, medium):
    """Return the potential and gradient that `recover_at` fits to the plain finite element solution."""
    with egr_fem.Solver() as solver:
        solver.solve(atoms, medium)
        functions = solver.functions()
        return egr_fem.recover_at(points, functions.solvent, functions.cell_tags, atoms, medium)


def map_cost(atoms, medium):
    """Return the processor time, summed over the ranks, of a solve and of the map that follows it."""
    marks = []
    egr_fem.solve(atoms, medium, dx=0.5, progress=lambda stage: marks.append((stage, time.process_time())))
    marks.append(("end", time.process_time()))
    seconds = {stage: WORLD.allreduce(stop - start) for (stage, start), (_, stop) in pairwise(marks)}
    sampling = seconds.pop("sample")
    return {"mesh, solve, recover (s)": sum(seconds.values()), "map (s)": sampling}


args = arguments(__doc__)
found = {}
for name, (charge, medium) in list(IONS.items())[: 2 if args.small else None]:
    points = around_ball(2)
    ion = Atoms([[0, 0, 0]], [charge], [2])
    found[name] = errors(solved_at(points, ion, medium), ion_field(points, charge, 2, medium))

radius = 3 if args.small else 6
ball = charged_ball(radius, 5 if args.small else 40)
points = around_ball(radius)
exact = ball_field(points, ball, radius, SALT)
found["ball"] = errors(solved_at(points, ball, SALT), exact)
found["ball, recover_at"] = errors(recovered_at(points[:-COUNT], ball, SALT), [e[:-COUNT] for e in exact])

if args.small:
    name = "ASP"
    molecule = egr_fem.read_pqr(MOLECULES / "amino_acids/ASP.pqr")
    media = {name: SALT}
else:
    name = "1AJJ"
    molecule = egr_fem.read_pqr("/usr/share/apbs/examples/bem/test_proteins/1ajj.pqr")
    media = {name: SALT, f"{name}, Stern, nonlinear": STERN_NONLINEAR}
    cage = Atoms(5.5 * spread_directions(60), np.sin(np.arange(60)) / 2 + 0.05, np.full(60, 2.0))
    inner = (points[np.linalg.norm(points, axis=1) < 5] for points in around_surface(cage, DISTANCES[:6]))
    points = shells_of(inner)
    found["cavity"] = errors(solved_at(points, cage, SALT), solved_at(points, cage, SALT, h=0.3))
points = shells_of(around_surface(molecule, DISTANCES))
for label, medium in media.items():
    finer = solved_at(points, molecule, medium, h=0.4 if args.small else 0.35)
    found[label] = errors(solved_at(points, molecule, medium), finer)

for part, quantity in enumerate(("potential", "gradient")):
    rows = [{"distance (Å)": distance} | dict.fromkeys(found) for distance in DISTANCES]
    for label, table in found.items():
        # The cavity and `recover_at` have no points at the largest distances, so their tables are shorter.
        for row, error in zip(rows, table[part], strict=False):
            row[label] = error
    title = f"Relative L2 error of the {quantity} in the solvent, %"
    publish(args.out, f"solvent_{quantity}", title, rows, list(found), ylabel="error, %")

rows = [{"case": label} | map_cost(molecule, medium) for label, medium in media.items()]
publish(
    args.out, "map_cost", f"A map of {name} at 0.5 Å", rows, list(rows[0])[1:], ylabel="processor time, s"
)
