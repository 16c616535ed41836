"""Exact derivatives of a steady state by its parameters."""
