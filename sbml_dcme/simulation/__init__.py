"""Exact stochastic paths, which need no list of states."""
