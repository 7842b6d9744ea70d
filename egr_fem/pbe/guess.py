"""A first guess for the iteration, from the solution for a related molecule on another mesh."""

import numpy as np
from dolfinx import fem

from egr_fem.geometry.bins import nearest
from egr_fem.geometry.facets import geometry_element, tabulated
from egr_fem.geometry.mapping import mapped_points
from egr_fem.model.mesh import SOLUTE, Domain
from egr_fem.pbe.vectors import local_size, marked
from egr_fem.runtime.arrays import Floats, Mask

SEARCHES = (0.3, 0.8, 2.0)
"""The distances in Å within which a DOF's value is sought in turn. The first is fast, and serves most."""

MARGIN = 6.0
"""Values are kept up to this many Å around the solute's bounding box. Beyond, the potential is weak."""


class Guess:
    """The values of an unknown at one rank's DOFs, with their positions. All methods are collective.

    The unknown jumps at the molecular surface, so each DOF takes the value of the nearest one on its own
    side. Only the same rank's DOFs are searched, since related molecules are partitioned alike.
    """

    def __init__(self, domain: Domain, space: fem.FunctionSpace, values: Floats) -> None:
        points, outside = _places(domain, space)
        is_near = _near_box(points, points[~outside], MARGIN)
        self._sides = [(points[side], values[side]) for side in (outside & is_near, ~outside)]

    def on(self, domain: Domain, space: fem.FunctionSpace) -> Floats:
        """Return the guess at the DOFs of another space. It is zero far from all of this rank's points."""
        points, outside = _places(domain, space)
        guess = np.zeros(len(points))
        for (sources, values), side in zip(self._sides, (outside, ~outside), strict=True):
            missing = np.flatnonzero(side)
            # A small partner needs few of the complex's values, and sorting them all would take longest.
            near = _near_box(sources, points[~outside], MARGIN + SEARCHES[-1])
            sources, values = sources[near], values[near]
            for reach in SEARCHES:
                found, _ = nearest(sources, points[missing], reach)
                guess[missing[found >= 0]] = values[found[found >= 0]]
                missing = missing[found < 0]
        return guess


def _near_box(points: Floats, inner: Floats, margin: float) -> Mask:
    """Return which of the `points` (n, 3) lie within `margin` of the bounding box of the `inner` ones."""
    near = np.ones(len(points), bool)
    for values, bounding in zip(points.T, inner.T, strict=True):
        near &= values > bounding.min(initial=np.inf) - margin
        near &= values < bounding.max(initial=-np.inf) + margin
    return near


def _places(domain: Domain, space: fem.FunctionSpace) -> tuple[Floats, Mask]:
    """Return the positions (n, 3) of this rank's DOFs, and whether each is on or outside the surface."""
    dofs = space.dofmap.list
    entries = np.empty(local_size(space), np.int64)
    entries[dofs.ravel()] = np.arange(dofs.size)
    shapes = tabulated(geometry_element(space.mesh), 0, space.element.basix_element.points)[0]
    points = mapped_points(space.mesh, shapes, *np.divmod(entries, dofs.shape[1]))
    return points, marked(space, dofs[domain.regions != SOLUTE])
