"""Runs that leap over frequent firings and keep rare ones exact."""
