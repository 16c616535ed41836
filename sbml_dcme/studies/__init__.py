"""Steady states over a grid of parameter values, by any method."""
