"""The methods "simulation" and "leap", which answer from runs of the model."""
