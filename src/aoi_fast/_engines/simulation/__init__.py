"""Monte Carlo, for any number of agents and any `LocalChain`.

walk         a run's state, its random numbers, and what it records
general      the kernel for every model; `links` is a quicker one for the built-in agents,
             and `plain` for the paper's model
sampler      independent runs, each with its warm-up
luck         what is random in an agent's own moves; `control` corrects the means for luck
estimator    the answers, each an `estimate` with a confidence interval
"""
