"""Surface potentials and gradients from nodal values, by a least-squares fit at each target.

Each side of the interface is fitted alone (`basis`, `fit`, `sides`) and `jumps` joins the two. These
know nothing of DOLFINx or MPI, nor does `samples`. `interface`, `nodes` and `halo` find the facets and
patches of a distributed mesh for `functions` and `solution`.
"""
