"""Simplices that tile the space off a mesh, and carry data there. Arrays in, arrays out.

`layer` extrudes the boundary, and `filling` tiles all that lies beyond. The tiles are the roots of
a forest of `patches`, which `resolving` bisects until their `sampling` has the data's moments.
`fitting` picks the patches that serve as tiles, and `tail` sums the rest, out to infinity.
"""
