"""The ways to solve a model: their contract, their registry, and a file or folder for each."""
