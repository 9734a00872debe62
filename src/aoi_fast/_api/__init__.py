"""The public functions and their results, and the choice of an engine."""
