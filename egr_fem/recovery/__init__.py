"""Potentials and gradients from nodal values, by a least-squares fit around each target point.

The fits know nothing of DOLFINx or MPI. `basis`, `fit` and `sides` fit each side of the interface alone,
`jumps` joins the two sides, and `problem` says which equation holds where. `samples` applies them to
scattered points.

On a distributed mesh, `tagging` sorts the cells into regions, `interface` finds the facets of the solute, and
`nodes` and `halo` collect each fit's patch. `fitter` then fits at the facets and `vertex_fits` at the
vertices. `api`, `at_points`, `gradient` and `forms` hold the public calls, and `arguments` and `diagnosis`
check what users give them.
"""
