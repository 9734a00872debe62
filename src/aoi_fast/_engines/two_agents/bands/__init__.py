"""The recursion under a gentle curve, for many diagonals at once. In the order of reading:

runs        the recursion within a flat run of the curve, and what a band is
bounds      the terms of Theorem 8
crossing    where a flat run of a named rule ends, exactly, for indices of any size
quick       the means of a named rule in one compiled call; `batch` does so for a sweep
jump        a whole run in log(length) steps
band_pass   a pass by rows and jumps, in any precision
sums        any moment, tail or state from such a pass, with the help of `moments`
scaled      moments to many digits, by rows in integers
answers     as deep and as fine a pass as each question needs
far_tail    the logarithm of a tail at any depth that rows reach, and `asymptote` beyond that
"""
