"""Cells that differ: any method solves a few of them, and the result is their mixture."""
