"""The analyses: each takes a model first and returns a result."""
