"""Numerics on sparse rate matrices and lattice coordinates."""
