"""Division of the volume into blocks that can be filled with tetrahedra independently.

`layout` chooses the planes. `cut` makes the surfaces' triangles end at them, by the edits in `cut_edits`.
`walls` triangulates the parts of the planes that separate two blocks, with the 2D mesher in `planar` and the
edge lengths of `grading`.
"""
