"""Integrals over pairs of cells, LANES pairs at a time. Arrays in, arrays out.

Most separated pairs share a rule with their neighbours: `selection` picks it, and `separated`
integrates. The others, touching or close, go pair by pair: `touching` splits a pair into pieces,
`refinement` divides those and picks their rules, `pairwise` lays the points, and `duffy` sums over
them. Both ways end in an integrand, `stiffness` or `sensitivity`.

Two kinds of piece lay their points otherwise: those of thin cells (`slabs`, then `graded`), and
those that the `horizon` cuts (`window`, or `cut` and `chords`).
"""
