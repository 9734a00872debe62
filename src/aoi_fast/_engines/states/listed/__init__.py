"""Any policy, on the listed states that the chain reaches. In the order of reading:

local          each agent's states within a cap, with its steps
chain          the joint states and their transitions, found from the start
passes         a pass over those states, backward or forward
long_run       the closed classes, their shares of the start, and starved agents
equations      Poisson's equation and hitting times, by such passes
entries        where the chain comes back from outside its caps
bounds         the proofs of a mean: on a finite chain, under a table, and with `up_to`
distribution   the stationary masses, from which all other answers come
caps           how far the ages are followed, and when that is refused
means          the ways to a mean, proved or estimated
engine         the answers of `solve` and of `certify`
difference     where another policy would decide otherwise, for a figure
"""
