"""Drift functions: the proof that the counts come back from beyond the sizes."""
