"""The exact molecular surface, the facets and cells of a mesh, and searches among points."""
