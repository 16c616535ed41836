"""Moieties, a priori bounds and sizes: what a network says before any state is listed."""
