"""Scheduling policies: index rules, switching curves and decision tables."""
