"""A network followed through time: its events, its changing laws and its growing truncation."""
