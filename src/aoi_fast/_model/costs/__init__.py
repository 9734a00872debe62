"""Costs of age. Each is a public object around the `Growth` that engines read."""
