"""The cycle that a periodic model settles into."""
