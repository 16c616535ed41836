"""The linear-noise approximation, and its check against runs."""
