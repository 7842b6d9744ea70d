"""Triangulation of the exact molecular surface.

`triangulate` runs the steps. `sizing` and `cusps` set the edge lengths. `first_pass` extracts a closed mesh
by marching tetrahedra (`contour`), and `remesh` improves it with the local operations of `edits` and `moves`,
each of which must pass `edit_checks`. `patches` divides that work into independent blocks, and `sheets` holds
each rank's share of the triangles. `shells` finds the connected components and how they are nested, and
`repair` separates triangles that cross.
"""
