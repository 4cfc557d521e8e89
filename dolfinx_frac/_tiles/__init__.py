"""Simplices that tile the space off a mesh, and carry data there. Arrays in, arrays out.

`layer` extrudes the boundary, `filling` tiles all that lies beyond, `sampling` fits the data and
bisects where they ask for it, and `tail` sums what is left on the way to infinity.
"""
