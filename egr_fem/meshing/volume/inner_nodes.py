"""The nodes inside a block, which gmsh then only has to join.

They are packed by an advancing front. The first layer stands on the triangles of the boundary. Each node then
proposes neighbours in all directions, and a proposal is taken if it keeps its distance from all nodes so far.
That is several times as fast as gmsh's own refinement, and gives the first layer of cells an even height.

Each vertex of the boundary is the apex of a cone of sizes, as `Slopes` describes. A new node takes the lowest
cone among those of the nodes near it, so no search for the nearest triangle is needed.
"""

from typing import NamedTuple

import numpy as np

from egr_fem.geometry.bins import group
from egr_fem.geometry.vectors import Vector, area_normal, distance, dot, minus, row, set_row, step, unit
from egr_fem.meshing.volume.octree import Octree, add, empty_octree, search
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.jit.decorators import inner_kernel, kernel

SPACING = 1.25
"""Two nodes keep this multiple of the size apart, with the mean of their two sizes. At 1.45 the error of
the forces grows by a third, and at 1.2 it no longer falls."""

HEIGHT = 0.9
"""The first layer lies this multiple of the edge length above the triangles, as in a regular cell."""

CLEARANCE = 0.82
"""A node keeps this multiple of the edge length away from the boundary's vertices. Every point of a regular
triangle is within 0.58 edges of a corner, so the node also stays well off the triangles."""

WALL_SCALE = 1.35
"""The edges of the walls are about this multiple of the size, like those between the nodes."""

STRIDE = 1.05
"""A node proposes its neighbours at this multiple of the least distance that is allowed."""

EARLY_REFUSAL = 0.7
"""A proposal is refused at once if it is too near even for this share of the size by its parent's cone.
Another cone is seldom that much lower, and the search for it is saved."""

FIRST_REACH = 2.65
"""The proposals at a vertex of the boundary are tested against the nodes within this many of its edges."""

WALL_MARGIN = 0.45
"""A node stays this multiple of its size away from the planes of the walls, and from the outer boundary."""

_GOLDEN = (1 + np.sqrt(5)) / 2
_ICOSAHEDRON = np.array([np.roll([0, a, b * _GOLDEN], k) for k in range(3) for a in (1, -1) for b in (1, -1)])
_DIRECTIONS = _ICOSAHEDRON / np.hypot(1, _GOLDEN)
"""The directions in which a node proposes its neighbours. Each node reflects them in a plane of its own."""


class Room(NamedTuple):
    """The space of a block: the part of a box that lies inside a ball and outside a second box, all in Å.

    Attributes:
        box: The lowest and the highest corner (2, 3) of the first box. They may be infinite.
        hole: The two corners of the second box. It is empty if they are the other way round.
        ball: The centre and the radius (4,) of the ball.
    """

    box: Floats
    hole: Floats
    ball: Floats


class _Nodes(NamedTuple):
    """The boundary's vertices and the nodes so far, with space for n in all. Lengths are in Å.

    Attributes:
        points: The position of each, and the distance that it asks others to keep, (n, 4).
        cones: The apex of each one's cone, and the size there, (n, 4).
        volumes: The volume (n,) from which each inner node has grown.
        found: Scratch space (n,) for searches.
        near: Scratch space (4, n) for the `points` that a search has found.
        used: The number of all nodes, and that of the boundary's vertices, which come first.
    """

    points: Floats
    cones: Floats
    volumes: Indices
    found: Indices
    near: Floats
    used: Indices


def inner_nodes(vertices: Floats, triangles: Indices, sides: Indices, slopes: Floats, room: Room) -> Floats:
    """Return the positions (k, 3) in Å of nodes that fill a block at the graded spacing.

    Args:
        vertices: The positions (n, 3) of the boundary's vertices, in Å.
        triangles: The vertices (m, 3) of the triangles of the surfaces and the walls.
        sides: The volume (m, 2) behind and in front of each triangle. It is negative beyond a wall.
        slopes: The `Slopes` (v, 3) of each volume.
        room: The space in which the nodes must lie.
    """
    capacity = 4 * len(vertices)
    while True:
        nodes = _Nodes(
            np.empty((capacity, 4)),
            np.empty((capacity, 4)),
            np.empty(capacity, np.int64),
            np.empty(capacity + 1, np.uint32),
            np.empty((4, capacity)),
            np.array([len(vertices)] * 2),
        )
        nodes.points[: len(vertices), :3] = vertices
        tree = empty_octree(vertices.min(axis=0), vertices.max(axis=0), capacity)
        if _pack(nodes, tree, triangles, sides, slopes, room, _DIRECTIONS):
            return nodes.points[len(vertices) : nodes.used[0], :3].copy()
        capacity *= 4


@kernel
def _pack(
    nodes: _Nodes,
    tree: Octree,
    triangles: Indices,
    sides: Indices,
    slopes: Floats,
    room: Room,
    directions: Floats,
) -> bool:
    """Do the work of `inner_nodes`, and return False if the arrays are too short."""
    points = nodes.points
    given = nodes.used[0]
    start, places = group(triangles.ravel(), given)
    on_surface = np.zeros(given, np.bool_)
    for v in range(given):
        on_surface[v] = _set_cone(nodes, v, triangles, sides, places[start[v] : start[v + 1]], slopes)
        if not add(tree, points, v):
            return False
    # The surfaces get their first layer before the walls do.
    for wanted in range(2):
        for v in range(given):
            if on_surface[v] == wanted:
                continue
            size = points[v, 3] / CLEARANCE
            # A proposal lies about an edge from the vertex, and its own size has grown by then.
            count = _gather(nodes, tree, v, FIRST_REACH * size)
            for place in places[start[v] : start[v + 1]]:
                if place % 3:
                    continue
                t = place // 3
                a, b, c = row(points, v), row(points, triangles[t, 1]), row(points, triangles[t, 2])
                center = step(step(a, 1 / 3, minus(b, a)), 1 / 3, minus(c, a))
                normal = unit(area_normal(a, b, c))
                for side in range(2):
                    volume = sides[t, side]
                    if volume >= 0:
                        x = step(center, (2 * side - 1) * HEIGHT * size, normal)
                        count = _propose(nodes, tree, count, x, v, volume, slopes, room)
                        if count < 0:
                            return False
    v = given
    while v < nodes.used[0]:
        x = row(points, v)
        near, knee, far = row(slopes, nodes.volumes[v])
        away = unit(minus(x, row(nodes.cones, v)))
        spacing = points[v, 3]
        slope = SPACING * (far if spacing * (1 + near) > SPACING * knee else near)
        longest = STRIDE * spacing / (1 - slope / 2)
        count = _gather(nodes, tree, v, 2 * longest)
        # The mirror is pseudo-random, and depends on the position alone.
        mirror = unit((np.sin(7e2 * x[0]), np.sin(7e2 * x[1]), np.sin(7e2 * x[2])))
        for k in range(len(directions)):
            direction = row(directions, k)
            direction = step(direction, -2 * dot(direction, mirror), mirror)
            # At this distance the mean of the two nodes' spacings is kept, with a margin.
            length = STRIDE * spacing / (1 - slope * max(dot(direction, away), 0.0) / 2)
            count = _propose(
                nodes, tree, count, step(x, length, direction), v, nodes.volumes[v], slopes, room
            )
            if count < 0:
                return False
        v += 1
    return True


@inner_kernel
def _set_cone(
    nodes: _Nodes, v: int, triangles: Indices, sides: Indices, places: Indices, slopes: Floats
) -> bool:
    """Give a vertex of the boundary its cone and its clearance, and return whether it lies on a surface."""
    points = nodes.points
    on_surface = False
    for place in places:
        on_surface |= min(sides[place // 3, 0], sides[place // 3, 1]) >= 0
    total = 0.0
    count = 0
    volume = 0
    for place in places:
        t = place // 3
        if on_surface == (min(sides[t, 0], sides[t, 1]) >= 0):
            a, b, c = row(points, triangles[t, 0]), row(points, triangles[t, 1]), row(points, triangles[t, 2])
            total += distance(a, b) + distance(b, c) + distance(c, a)
            count += 3
            volume = max(sides[t, 0], sides[t, 1])
    edge = total / count
    near, knee, far = row(slopes, volume)
    size = edge / WALL_SCALE
    set_row(nodes.cones, v, row(points, v))
    nodes.cones[v, 3] = edge if on_surface else min(size, knee + (size - knee) * near / far)
    points[v, 3] = CLEARANCE * edge
    return on_surface


@inner_kernel
def _gather(nodes: _Nodes, tree: Octree, v: int, radius: float) -> int:
    """List the nodes within `radius` of node v in `found` and `near`, and return their number."""
    count = search(tree, nodes.points, row(nodes.points, v), radius, nodes.found)
    for n in range(count):
        for column in range(4):
            nodes.near[column, n] = nodes.points[nodes.found[n], column]
    return count


@inner_kernel
def _is_clear(nodes: _Nodes, count: int, x: Vector, spacing: float) -> bool:
    """Return whether x keeps its distance from the `count` listed nodes.

    That distance is the clearance of a vertex of the boundary, and else the mean of the two nodes' spacings.
    """
    near = nodes.near
    close = 0
    for n in range(count):
        wanted = near[3, n] if nodes.found[n] < nodes.used[1] else (near[3, n] + spacing) / 2
        close += (near[0, n] - x[0]) ** 2 + (near[1, n] - x[1]) ** 2 + (
            near[2, n] - x[2]
        ) ** 2 < wanted * wanted
    return close == 0


@inner_kernel
def _propose(
    nodes: _Nodes,
    tree: Octree,
    count: int,
    x: Vector,
    parent: int,
    volume: int,
    slopes: Floats,
    room: Room,
) -> int:
    """Add a node at x if it is clear of the `count` listed ones. Return their new number, or −1 if full."""
    cones = nodes.cones
    near, knee, far = row(slopes, volume)
    linear = cones[parent, 3] + near * distance(x, row(cones, parent))
    if not _is_clear(
        nodes, count, x, EARLY_REFUSAL * SPACING * (linear + (far / near - 1) * max(0.0, linear - knee))
    ):
        return count
    source = parent
    for n in range(count):
        other = nodes.found[n]
        height = cones[other, 3] + near * distance(x, row(cones, other))
        source = other if height < linear else source
        linear = min(linear, height)
    size = linear + (far / near - 1) * max(0.0, linear - knee)
    if not _has_room(room, x, WALL_MARGIN * size) or not _is_clear(nodes, count, x, SPACING * size):
        return count
    v = nodes.used[0]
    if v == len(cones):
        return -1
    nodes.used[0] += 1
    set_row(nodes.points, v, x)
    nodes.points[v, 3] = SPACING * size
    nodes.volumes[v] = volume
    nodes.found[count] = v
    for column in range(4):
        cones[v, column] = cones[source, column]
        nodes.near[column, count] = nodes.points[v, column]
    return count + 1 if add(tree, nodes.points, v) else -1


@inner_kernel
def _has_room(room: Room, x: Vector, margin: float) -> bool:
    """Return whether x lies in the room, and at least `margin` from its sides."""
    inside = distance(x, (room.ball[0], room.ball[1], room.ball[2])) < room.ball[3] - margin / 2
    in_hole = True
    for axis in range(3):
        inside &= room.box[0, axis] + margin < x[axis] < room.box[1, axis] - margin
        in_hole &= room.hole[0, axis] - margin < x[axis] < room.hole[1, axis] + margin
    return inside and not in_hole
