"""Monte Carlo, for any policy and any number of agents."""
