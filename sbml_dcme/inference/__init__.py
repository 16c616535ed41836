"""Measured cells, their likelihood under a model, and the parameters that fit them best."""
