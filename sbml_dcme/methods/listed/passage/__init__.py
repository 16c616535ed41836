"""The time until a condition on the state first holds."""
