"""Three or more agents, on the root states that matter."""
