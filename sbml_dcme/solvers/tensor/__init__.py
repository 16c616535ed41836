"""Markov chains on a product of small sets, solved as tensor trains."""
