"""Likelihoods of linear networks by their generating function, with no unseen molecule listed."""
