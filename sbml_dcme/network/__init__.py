"""The reaction network and its expressions, as plain immutable data."""
