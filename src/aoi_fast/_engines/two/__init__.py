"""Two agents, by the Δ(y) recursion."""
