"""The outer boundary: a polyhedron whose vertices lie on a sphere. Its triangles face outward."""

import math
from itertools import pairwise, product

import numpy as np

from egr_fem.runtime.arrays import Floats, Indices

RING_SLOPE = 0.6
"""Beside a level, the edges on the sphere grow by this much for each Å along a meridian."""

SAMPLES = 200
"""The number of points at which the edge length is sampled on the meridian between two levels or poles."""


def octahedral(center: Floats, radius: float, n: int) -> tuple[Floats, Indices]:
    """Return the vertices and triangles of a sphere, made from an octahedron with each edge cut in n."""
    i, j = np.indices((n, n)).reshape(2, -1)
    up = np.array([[0, 0], [1, 0], [0, 1]])
    down = np.array([[1, 0], [1, 1], [0, 1]])
    base = np.column_stack([i, j])[:, None]
    face = np.vstack([base[i + j < n] + up, base[i + j < n - 1] + down])
    face = np.dstack([face, n - face.sum(axis=2)])
    corners = np.vstack([face * signs for signs in product((1, -1), repeat=3)]).reshape(-1, 3)
    lattice, triangles = np.unique(corners, axis=0, return_inverse=True)
    vertices = np.sin(np.pi / 2 * lattice / n)
    vertices /= np.linalg.norm(vertices, axis=1, keepdims=True)
    triangles = triangles.reshape(-1, 3)
    inward = np.linalg.det(vertices[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    return center + radius * vertices, triangles


def ringed(center: Floats, radius: float, n: int, levels: Floats, at_levels: float) -> tuple[Floats, Indices]:
    """Return the vertices and triangles of a sphere, made from rings of latitude.

    Args:
        center: The sphere's centre (3,), in Å.
        radius: Its radius, in Å.
        n: The least number of edges on a quarter circle.
        levels: The rising heights z, in Å, at each of which there is to be a ring.
        at_levels: The longest edge on those rings, in Å.
    """
    given = np.arcsin((levels - center[2]) / radius)

    def edge_angles(latitudes: Floats) -> Floats:
        beside = np.abs(latitudes[:, None] - given).min(axis=1)
        return np.minimum(at_levels / radius + RING_SLOPE * beside, np.pi / 2 / n)

    heights = [center[2] - radius]
    for (low, high), top in zip(
        pairwise([-np.pi / 2, *given, np.pi / 2]), [*levels, center[2] + radius], strict=True
    ):
        samples = np.linspace(low, high, SAMPLES)
        edges = np.r_[0, np.cumsum(np.diff(samples) / edge_angles((samples[1:] + samples[:-1]) / 2))]
        between = np.interp(np.linspace(0, edges[-1], math.ceil(edges[-1]) + 1)[1:-1], edges, samples)
        heights += [*(center[2] + radius * np.sin(between)), top]
    latitudes = np.arcsin(np.clip((np.array(heights) - center[2]) / radius, -1, 1))
    counts = np.ceil(2 * np.pi * np.cos(latitudes) / edge_angles(latitudes)).astype(int).clip(4)
    counts[[0, -1]] = 1
    rings = []
    # Every other ring is turned by half an edge. Else two like rings would bound plane trapezoids, on which
    # gmsh may leave a cell of no volume.
    for number, (height, latitude, count) in enumerate(zip(heights, latitudes, counts, strict=True)):
        turns = np.exp(2j * np.pi * (np.arange(count) + number % 2 / 2) / count) * radius * np.cos(latitude)
        rings.append(
            np.column_stack([center[0] + turns.real, center[1] + turns.imag, np.full(count, height)])
        )
    starts = np.r_[0, counts.cumsum()]
    bands = [
        _band(np.arange(a, b), np.arange(b, c), number % 2)
        for number, (a, b, c) in enumerate(zip(starts, starts[1:], starts[2:], strict=False))
    ]
    return np.vstack(rings), np.vstack(bands)


def _band(lower: Indices, upper: Indices, turned: int) -> Indices:
    """Return the triangles between two rings of evenly spaced vertices. A ring may be a single pole.

    The lower ring is turned by half an edge if `turned` is 1, and the upper one if it is 0.
    """
    triangles = []
    for ring, other, order, turn in ((lower, upper, 1, turned), (upper, lower, -1, 1 - turned)):
        if len(ring) > 1:
            # Each edge takes the vertex of the other ring that is nearest to its middle. Integers make both
            # rings agree on a tie.
            middles = (2 * np.arange(len(ring)) + 1 + turn) * len(other)
            nearest = (middles + turn * len(ring) - (order > 0)) // (2 * len(ring))
            triangles.append(
                np.column_stack([ring, np.roll(ring, -1), other[nearest % len(other)]])[:, ::order]
            )
    return np.vstack(triangles)
