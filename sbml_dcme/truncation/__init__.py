"""Which states to list next, and when there are enough. It does not know which analysis asks."""
