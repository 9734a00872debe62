"""The recursion a row at a time, for any switching curve. In the order of reading:

delta         the Δ(y) recursion, whose output is `segments` of diagonals
ring, merging what it remembers, and its shortcut through a long flat run
attenuation   how the mass falls along a segment
plan, setup   the states that a pass follows, and its numbers in one arithmetic
row_pass      Algorithm 1: one pass, from given masses of the roots (x, 1)
starts        those masses, where the curve crosses the main diagonal
mean          the first pass and its proved bound, with the counts of `rounding`
measure       any moment, tail or state, by the kernels of `sums`
window        arrays, by the diagonal fill and by `marginal`
answers       as deep a measure as each question needs
intervals     the same measure in interval arithmetic, for certificates
"""
