"""The exact molecular surface, the geometry of a mesh's facets and cells, and neighbour searches."""
