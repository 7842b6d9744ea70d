"""From closed triangulations to flat tetrahedra.

`fill` runs the steps, and `boundaries` adds the walls and the `far_sphere`. In each `block`, `inner_nodes`
places the nodes, gmsh joins them, and `optimization` and `slivers` improve the cells. `seams` then improves
those at the walls.
"""
