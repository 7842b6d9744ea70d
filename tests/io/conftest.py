"""Results made by hand, with every optional part, so that files are tested apart from the solver."""

from mpi4py import MPI

import numpy as np
import pytest
from scipy.spatial import ConvexHull

from egr_fem import Atoms, Forces, Medium, Result, SurfaceField
from egr_fem.model.diagnostics import Effort, ErrorEstimate, MeshReport
from egr_fem.model.result import GridField, PointField, SternField, VolumeField
from egr_fem.model.settings import Settings


def sphere_facets(vertices, radius):
    """Return corners, centres, normals and areas of a triangulated sphere, sorted by centre."""
    directions = np.random.default_rng(0).normal(size=(vertices, 3))
    points = radius * directions / np.linalg.norm(directions, axis=1)[:, None]
    corners = points[ConvexHull(points).simplices]
    inward = np.linalg.det(corners) < 0
    corners[inward] = corners[inward, ::-1]
    corners = corners[np.argsort(corners[:, :, 0].sum(axis=1))]
    cross = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    doubled = np.linalg.norm(cross, axis=1)
    return corners, corners.mean(axis=1), cross / doubled[:, None], doubled / 2


def hand_made(comm=MPI.COMM_SELF, *, full=True, atoms=None, vertices=200, seed=0):
    """Return a result with the potential z on a sphere. Of several ranks, the last owns nothing."""
    rng = np.random.default_rng(seed)
    owners = max(comm.size - 1, 1)
    own = slice(comm.rank, None, owners) if comm.rank < owners else slice(0)
    if atoms is None:
        labels = {
            "names": ["N", "CA", "O5'"],
            "residues": ["ALA", "ALA", "G"],
            "residue_ids": ["-1", "-1", "2B"],
        }
        atoms = Atoms(rng.normal(size=(3, 3)), [0.5, -0.25, 0.75], [1.5, 0, 2], **labels)
    corners, centers, normals, areas = sphere_facets(vertices, 5.0)
    count = len(areas)
    values = [*rng.normal(size=(2, count, 3)), *rng.normal(size=(3, count)) * [[1], [1e-9], [1e9]]]
    flags = [np.arange(count) < 7, 2 * (np.arange(count) < 3)]
    field = SurfaceField(*(a[own] for a in (centers, normals, areas, centers[:, 2], *values, *flags)))
    parts = optional_parts(rng, len(atoms), own) if full else {}
    return Result(
        atoms=atoms,
        medium=Medium(4, 78.5, ions=[(2, 0.05), (-1, 0.1)], temperature=310, nonlinear=True, stern=2 * full),
        settings=Settings.from_options(h=0.5, layers=2, forces=full, volume=full, dx=0.5 if full else None),
        solvation_energy=-100 * rng.random(),
        coulomb_energy=-10 * rng.random(),
        field=field,
        corners=corners[own],
        mesh=MeshReport(4000, count, 1, 2, 50.0, 21.5, 0.2, 0.8, 0.3, 4),
        effort=Effort(9000, 2, 30, 5, {"mesh": 1.0, "total": 3.0}, {"mesh": 0.25}, [9, 8], [7, 6], [1, 1]),
        warnings=("the mesh is <b>coarse</b>",) * full,
        comm=comm,
        **parts,
    )


def optional_parts(rng, atoms, own):
    corners, centers, normals, areas = (array[own] for array in sphere_facets(50, 7.0))
    tetrahedra = rng.normal(size=(6, 4, 3))[own]
    nodes = tetrahedra.reshape(-1, 3)
    return {
        "forces": Forces(*rng.normal(size=(4, atoms, 3))),
        "stern": SternField(centers, normals, areas, centers[:, 0], -(centers[:, 0] ** 2), corners),
        "points": PointField(rng.normal(size=(5, 3)), rng.normal(size=5), rng.normal(size=(5, 3))),
        "grid": GridField(np.array([-1.0, 2.5, 1e-5]), 0.5, rng.normal(size=(4, 5, 7))),
        "volume": VolumeField(
            nodes, np.arange(len(nodes)).reshape(-1, 4), np.array([1, 2, 3, 1, 2, 3])[own], nodes[:, 1]
        ),
        "error_estimate": ErrorEstimate(0.8, 0.3, 0.02),
    }


@pytest.fixture(scope="session")
def make_result():
    return hand_made
