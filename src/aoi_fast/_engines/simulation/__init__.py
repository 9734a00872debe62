"""Monte Carlo, for any number of agents."""
