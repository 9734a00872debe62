"""Scheduling policies: each is a public `Policy`, around the `Rule` that engines read."""
