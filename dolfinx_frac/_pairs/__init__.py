"""Integrals over pairs of cells, LANES pairs at a time. Arrays in, arrays out.

Most separated pairs share a rule with their neighbours: `selection` picks it, and `separated`
integrates. The others, touching or close, go pair by pair: `touching` splits a pair into pieces,
`refinement` divides those and picks their rules, `pairwise` lays the points, and `duffy` sums over
them. Both ways end in an integrand, `stiffness` or `sensitivity`.

Other `methods` lay the points of thin cells (`slabs`, then `graded`), of flat tetrahedra (`joins`,
then `joined`), and of pieces that the `horizon` cuts (`window`, or `cut` and `chords`). P1 has two
short cuts: `summed` for touching pairs, and `curvature` for separated ones.
"""
