"""The distribution in each of the next slots, from a known state. Start at `propagate`."""
