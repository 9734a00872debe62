"""Intervals that provably hold the values of the infinite chain."""
