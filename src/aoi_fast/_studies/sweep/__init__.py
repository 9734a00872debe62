"""Sweeps over many networks and policies."""
